//! What runs inside the virtual machine, which has no way out.

use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader, Write},
    net::{TcpListener, TcpStream, UdpSocket},
    os::{fd::AsRawFd, unix::net::UnixListener},
    process::{Child, Command, ExitCode},
    thread,
};

use anyhow::{Result, bail, ensure};
use aya::programs::XdpMode;
use fatih_common::table::Port;
use fatih_core::segment::Role;
use fatih_tests::rig::{At, Rig};
use fatih_tests::sh;
use nix::sched::{CloneFlags, setns};

use crate::{
    checksums::compare_checksums,
    counters, fitness,
    generated::compare_kinds_and_lengths,
    left_out,
    packets::noise,
    pair::{self, inside_of, wait_until},
    tunnels,
};

pub const ARGUMENT: &str = "--guest";
pub const PASSED: &str = "every check passed";

const NEAR: u32 = 10;
const FAR: u32 = 11;

pub fn main() -> ExitCode {
    match check() {
        Ok(()) => println!("{PASSED}"),
        Err(error) => {
            // A verifier's log is long, and ends with the reason.
            let text = format!("{error:#}");
            let lines: Vec<_> = text.lines().collect();
            println!("{error}\n{}", lines[lines.len().saturating_sub(40)..].join("\n"));
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

fn check() -> Result<()> {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let inside =
        fs::read_to_string("/proc/1/cmdline")?.contains("/init\0") && fs::exists("/veth.ko")?;
    ensure!(inside && release.starts_with("6.1."), "this is not the virtual machine: {release}");
    let mut rig = Rig::load()?;
    compare_kinds_and_lengths(&mut rig)?;
    ensure!(rig.capture.blind_to_offloads().is_none(), "{:?}", rig.capture.blind_to_offloads());
    compare_checksums(&mut rig, &[0, 33, 1401, 8901])?;
    fitness::only_frames_that_are_fit_to_go_on_are_received()?;
    counters::exemptions_are_counted_across_tables()?;
    pair::both_ends_judge_a_checksum_as_it_will_be_on_the_wire()?;
    tunnels::any_harmful_change_inside_shows()?;
    tunnels::ends_agree_on(&tunnels::KINDS, &[None])?;
    tunnels::ends_agree_on(&tunnels::KINDS[4..5], &[Some(XdpMode::Skb)])?;
    left_out::the_verifier_removes_the_trace_unless_it_is_on()?;
    left_out::each_reason_is_given_with_the_interface_direction_and_addresses()?;

    let far = inside_of(None, || Ok(File::open("/proc/thread-self/ns/net")?))?;
    let held = format!("/proc/{}/fd/{}", std::process::id(), far.as_raw_fd());
    sh(&format!("ip link add near index {NEAR} type veth peer name far index {FAR}"), &[])?;
    sh(&format!("ip link set far netns {held}; ip link set lo up"), &[])?;
    let up = |name: &str, host: u8| {
        let address = format!("ip address add 10.9.0.{host}/24 dev {name}");
        sh(&format!("{address}; ip link set {name} up; tc qdisc add dev {name} clsact"), &[])
    };
    up("near", 1)?;
    inside_of(Some(&far), || up("far", 2))?;
    for mode in [None, Some(XdpMode::Driver), Some(XdpMode::Skb)] {
        println!("across the pair, with XDP {mode:?}");
        both_ends_of_a_pair_agree(&mut rig, &far, mode)?;
    }
    sh("tc qdisc del dev near clsact", &[])?;
    a_restart_removes_what_a_killed_agent_left()
}

/// Sends UDP and offloaded TCP, and compares what left one end with what reached the other.
fn both_ends_of_a_pair_agree(rig: &mut Rig, far: &File, mode: Option<XdpMode>) -> Result<()> {
    let generic = if matches!(mode, Some(XdpMode::Skb)) { Port::GENERIC } else { 0 };
    rig.watch(&[(NEAR, 0), (FAR, generic)], Role::Receiver)?;
    let (listener, sink) = inside_of(Some(far), || {
        Ok((TcpListener::bind("10.9.0.2:0")?, UdpSocket::bind("10.9.0.2:0")?))
    })?;
    let home = File::open("/proc/thread-self/ns/net")?;
    setns(far, CloneFlags::CLONE_NEWNET)?;
    let links = rig.attach_ingress("far", mode)?;
    setns(&home, CloneFlags::CLONE_NEWNET)?;
    let egress = rig.attach_egress("near")?;

    let ports = [listener.local_addr()?.port(), sink.local_addr()?.port()];
    let mut stream = TcpStream::connect(listener.local_addr()?)?;
    let reader = thread::spawn(move || io::copy(&mut listener.accept()?.0, &mut io::sink()));
    stream.write_all(&noise(145_000))?;
    drop(stream);
    ensure!(reader.join().unwrap()? == 145_000, "TCP lost data");
    let socket = UdpSocket::bind("10.9.0.1:0")?;
    for len in [0, 1, 33, 257, 1400] {
        socket.send_to(&noise(len), sink.local_addr()?)?;
        sink.recv(&mut [0; 1500])?;
    }
    drop(egress);

    // The last packets of this or an earlier connection may have passed only one hook.
    let records = rig.records();
    let [received, sent] = [At::Ingress, At::Egress].map(|at| {
        let data = records.iter().filter(|r| r.protocol == 17 || r.len > 60);
        let ours = data.filter(|r| r.slot == at.slot() && ports.contains(&r.ports[1]));
        ours.map(|record| record.fingerprint).collect::<std::collections::BTreeSet<_>>()
    });
    ensure!(
        sent.len() >= 106 && sent == received,
        "{} sent, {} received, {} alike",
        sent.len(),
        received.len(),
        sent.intersection(&received).count()
    );
    setns(far, CloneFlags::CLONE_NEWNET)?;
    drop(links);
    Ok(setns(&home, CloneFlags::CLONE_NEWNET)?)
}

/// Plays an ospfd that has one neighbour, on `near`.
fn serve_ospf(listener: &UnixListener) {
    for mut stream in listener.incoming().flatten() {
        thread::spawn(move || -> io::Result<()> {
            for command in BufReader::new(stream.try_clone()?).split(0) {
                let answer = match &command?[..] {
                    b"show ip ospf json" => r#"{"routerId":"10.0.0.1","areas":{"0.0.0.0":{}}}"#,
                    b"show ip ospf neighbor json" => {
                        r#"{"neighbors":{"10.0.0.2":[{"ifaceName":"near:10.9.0.1","ifaceAddress":"10.9.0.2"}]}}"#
                    }
                    b"show ip ospf interface json" => {
                        r#"{"interfaces":{"near":{"networkType":"POINTOPOINT"}}}"#
                    }
                    _ => "{}",
                };
                stream.write_all(format!("{answer}\0\0\0\0").as_bytes())?;
            }
            Ok(())
        });
    }
}

/// Starts the agent, and waits until it has its hooks.
fn start_agent() -> Result<Child> {
    let mut agent = Command::new("fatih").arg("run").stderr(File::create("/tmp/said")?).spawn()?;
    wait_until("the agent's hooks", || {
        let said = fs::read_to_string("/tmp/said")?;
        if let Some(status) = agent.try_wait()? {
            bail!("the agent ended with {status}: {said}");
        }
        Ok(said.contains("watching near"))
    })?;
    Ok(agent)
}

fn a_restart_removes_what_a_killed_agent_left() -> Result<()> {
    fs::create_dir_all("/var/run/frr")?;
    let listener = UnixListener::bind("/var/run/frr/ospfd.vty")?;
    thread::spawn(move || serve_ospf(&listener));
    let key = sh("fatih keygen --out /etc/fatih/router.key", &[])?;
    let roster = format!("[[router]]\nname = 'r1'\nid = '10.0.0.1'\nkey = '{}'", key.trim());
    fs::write("/etc/fatih/roster.toml", roster)?;
    let expect_filters = |when: &str, wanted: usize| {
        let shown = sh("tc filter show dev near ingress; tc filter show dev near egress", &[])?;
        let found = shown.lines().filter(|line| line.contains("fatih_")).count();
        ensure!(found == wanted, "{found} filters {when}:\n{shown}");
        Ok(())
    };

    let mut agent = start_agent()?;
    expect_filters("while it runs", 2)?;
    agent.kill()?;
    agent.wait()?;
    expect_filters("after a kill", 2)?;
    // They still let traffic pass: the far end refuses the connection.
    let refusal = TcpStream::connect("10.9.0.2:9").map(drop).map_err(|error| error.kind());
    ensure!(refusal == Err(io::ErrorKind::ConnectionRefused), "{refusal:?}");

    let mut agent = start_agent()?;
    expect_filters("after a restart", 2)?;
    sh(&format!("kill {}", agent.id()), &[])?;
    ensure!(agent.wait()?.success(), "the agent did not stop cleanly");
    expect_filters("after a clean stop", 0)
}
