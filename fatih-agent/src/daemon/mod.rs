//! `fatih run`: starts the threads, and stops when any of them does.
//!
//! The main loop owns the protocol and the kernel's maps. The network, the survey of FRR and the
//! kernel, and everything that touches the disk each have a thread, so none can delay a round.

mod agent;
mod effects;
mod interposer;
mod lookout;
mod observer;
mod systemd;

use std::{sync::Arc, thread};

use anyhow::{Context, Result, anyhow};
use fatih_core::node::{Memory, Node, Setup};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::{mpsc, watch},
};
use tracing::info;

pub use self::interposer::Interposer;
use self::{agent::Agent, effects::Effects, observer::Observer};
use crate::{
    bad_input, capture,
    clock::{clock, runtime, wall_clock},
    config::Config,
    control::{self, Call},
    frr,
    peers::{self, Directory, LineEvent, Switchboard},
    roster,
    state::{MEMORY, StateDir},
    survey::{Findings, Guidance, Survey},
};

/// What the main loop is told.
pub(crate) enum Input {
    Survey(Findings),
    Line(LineEvent),
    Control(Call),
    Reload,
    Stop(Result<()>),
}

impl From<LineEvent> for Input {
    fn from(event: LineEvent) -> Self {
        Self::Line(event)
    }
}

impl From<Call> for Input {
    fn from(call: Call) -> Self {
        Self::Control(call)
    }
}

/// Starts a thread whose end, by error or panic, ends the agent.
fn spawn(
    name: &str,
    inputs: &mpsc::Sender<Input>,
    work: impl FnOnce() -> Result<()> + Send + 'static,
) -> Result<thread::JoinHandle<()>> {
    let (inputs, died) = (inputs.clone(), anyhow!("the {name} thread died"));
    Ok(thread::Builder::new().name(name.into()).spawn(move || {
        let outcome =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or(Err(died));
        _ = inputs.blocking_send(Input::Stop(outcome));
    })?)
}

pub(crate) fn run(config: Config, interposer: Option<Box<dyn Interposer>>) -> Result<()> {
    let key = config.read_key()?;
    let roster = Arc::new(roster::read(&config.roster)?);
    let me = roster::find(&roster, &key.public(), &config.roster)?;
    capture::check_privileges()?;
    let found: Vec<_> =
        frr::running(&config.frr.vty_dir)?.into_iter().map(|(_, router, _)| router).collect();
    if !found.contains(&me) {
        let name = roster.name(me);
        return Err(bad_input(anyhow!(
            "FRR's router ID is {}, but the roster gives this key to {name} with the ID {me}",
            found[0]
        )));
    }
    let taken =
        || format!("another agent is running with the state folder {}", config.state_dir.display());
    let state = Arc::new(StateDir::lock(&config.state_dir)?.with_context(taken)?);
    let memory: Memory = state.load(MEMORY)?;
    // A bad policy file stops the agent only if there is no earlier one to keep to.
    if memory.policy().is_none() {
        crate::policy::read(&config.policy(), &roster)?;
    }
    // There is a connection for each peer.
    _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));

    let (inputs, inbox) = mpsc::channel(64);
    let (directory, directory_reader) =
        watch::channel(Directory { roster: roster.clone(), ..Directory::default() });
    let (guidance, guidance_reader) = watch::channel(Guidance::default());
    let (effects, worker) = Effects::new(&config, state, roster.name(me), &key)?;
    let network = runtime()?;
    let switchboard =
        Switchboard::new(me, config.peers.port, &key, directory_reader, inputs.clone())?;
    let serving = network.block_on(async { serve(&config, switchboard, inputs.clone()) })?;
    let mut observer = Observer::new(&config)?;
    let survey = Survey::new(me, config.frr.vty_dir.clone(), guidance_reader)?;

    spawn("network", &inputs, move || network.block_on(serving))?;
    let reports = inputs.clone();
    spawn("survey", &inputs, move || {
        survey.run(|findings| reports.blocking_send(Input::Survey(findings)).is_ok())
    })?;
    if let Some(left_out) = observer.left_out.take() {
        spawn("trace", &inputs, move || left_out.run())?;
    }
    let worker = spawn("effects", &inputs, move || worker.run())?;

    let setup = Setup {
        router: me,
        key: Arc::new(key.signing()),
        roster: roster.clone(),
        settings: config.settings(),
        seed: fatih_secure::random()?,
        memory,
        cache: Default::default(),
    };
    let node = Node::new(clock(), wall_clock(), setup);
    info!("{} ({me}) is running, with {} routers in its roster", roster.name(me), roster.0.len());
    let socket = config.socket.clone();
    let agent = Agent::new(agent::Parts {
        config,
        me,
        key: key.public(),
        node,
        observer,
        effects,
        directory,
        guidance,
        interposer,
    });
    let outcome = runtime()?.block_on(agent.run(inbox));
    // The agent is gone, and with it the hooks. What waits for the disk is still written.
    _ = worker.join();
    _ = std::fs::remove_file(socket);
    outcome
}

/// Opens the sockets, and gives the task that serves them until a signal says to stop.
fn serve(
    config: &Config,
    switchboard: Arc<Switchboard<Input>>,
    inputs: mpsc::Sender<Input>,
) -> Result<impl Future<Output = Result<()>> + use<>> {
    let peers = peers::listen(config.peers.port)?;
    let http = config.http.listen.map(crate::http::listen).transpose()?;
    let sources = crate::http::Sources { inputs: inputs.clone(), log: config.log.clone() };
    let control = control::listen(&config.socket)?;
    let [terminate, interrupt, hang_up] =
        [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()].map(signal);
    let (mut terminate, mut interrupt, mut hang_up) = (terminate?, interrupt?, hang_up?);
    Ok(async move {
        let reloads = async {
            while hang_up.recv().await.is_some() && inputs.send(Input::Reload).await.is_ok() {}
        };
        tokio::select! {
            () = switchboard.clone().accept(peers) => {}
            () = switchboard.dial() => {}
            () = control::serve(control, inputs.clone()) => {}
            () = crate::http::serve(http, sources) => {}
            () = reloads => {}
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        info!("stopping; any responses stay in force until `fatih undo`");
        Ok(())
    })
}
