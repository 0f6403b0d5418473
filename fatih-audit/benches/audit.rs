//! The audit beside `bgpdump -m` on the public files, and its growth with the size of a table.

#[path = "../tests/audit/command.rs"]
mod command;
#[expect(dead_code, reason = "the benchmark writes only tables")]
#[path = "../tests/audit/wire.rs"]
mod wire;

use std::{
    env,
    fs::File,
    io::Write,
    net::Ipv4Addr,
    path::Path,
    process::{Command, ExitCode, Stdio},
    time::Instant,
};

use ipnet::IpNet;
use nix::sys::{
    resource::{UsageWho, getrusage},
    time::TimeValLike,
};

use self::wire::{Mrt, Route};

const ROUNDS: usize = 3;
const PEERS: u32 = 10;

/// Seconds.
#[derive(Clone, Copy)]
struct Cost {
    wall: f64,
    cpu: f64,
}

fn main() -> ExitCode {
    if let Some(status) = command::become_the_audit() {
        return status;
    }
    // `cargo test --all-targets` runs this too, unoptimised.
    if env::args().any(|word| word == "--bench") {
        match env::var_os("FATIH_DATA") {
            Some(_) => beside_bgpdump(),
            None => println!("skipped: the comparison with bgpdump, since FATIH_DATA is unset"),
        }
        growth();
    }
    ExitCode::SUCCESS
}

fn beside_bgpdump() {
    let files = command::mrt_files();
    let bgpdump = || files.iter().for_each(|file| run(Command::new("bgpdump").arg("-m").arg(file)));
    let audit = || run(command::command().arg("--json").args(&files));
    // In turns, so that a busy moment hits both.
    let rounds = [(); ROUNDS].map(|()| [measure(bgpdump), measure(audit)]);
    let [theirs, ours] = [0, 1].map(|which| best(rounds.map(|round| round[which])));
    println!("{} public MRT files, best of {ROUNDS}", files.len());
    println!("  bgpdump -m   {:6.2} s wall  {:6.2} s CPU", theirs.wall, theirs.cpu);
    println!("  fatih audit  {:6.2} s wall  {:6.2} s CPU", ours.wall, ours.cpu);
    println!(
        "  ratio        {:6.1} x wall  {:6.1} x CPU",
        theirs.wall / ours.wall,
        theirs.cpu / ours.cpu
    );
}

/// In rising order of memory, since the kernel reports only the peak of all children so far.
fn growth() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("table");
    println!("generated tables from {PEERS} peers");
    // On the Internet an origin has about a dozen prefixes. With one each, no path repeats.
    for (prefixes, per_origin) in [(250_000, 12), (500_000, 12), (1_000_000, 12), (1_000_000, 1)] {
        write_table(&file, prefixes, per_origin);
        let cost = best([(); 2].map(|()| measure(|| run(command::command().arg(&file)))));
        let peak = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap().max_rss() / 1024;
        println!(
            "  {prefixes:7} prefixes, {per_origin:2} an origin  {:6.2} s wall  {:6.2} s CPU  \
             {:4.0} ns CPU a route  peak at most {peak} MiB",
            cost.wall,
            cost.cpu,
            1e9 * cost.cpu / f64::from(prefixes * PEERS)
        );
    }
}

/// One prefix in five is IPv6. Paths have five hops, and an origin's prefixes are scattered.
fn write_table(path: &Path, prefixes: u32, per_origin: u32) {
    const TIME: u32 = 1_700_000_000;
    let peers: Vec<_> = (1..=PEERS).map(wire::peer).collect();
    let (mut file, mut mrt) = (File::create(path).unwrap(), Mrt::default());
    let template = wire::route("0.0.0.0/0", &[1]);
    mrt.peer_index(TIME, &peers);
    for number in 0..prefixes {
        let prefix = match number % 5 {
            0 => IpNet::new(
                std::net::Ipv6Addr::from((0x2a00 << 32 | u128::from(number)) << 80).into(),
                48,
            ),
            _ => IpNet::new(Ipv4Addr::from((20 << 16 | number) << 8).into(), 24),
        };
        let prefix = prefix.unwrap();
        let origin = (number.wrapping_mul(2_654_435_761) >> 4) % prefixes;
        let origin = if per_origin == 1 { number } else { origin / per_origin };
        let routes = peers.iter().map(|&peer| {
            let provider = (origin + peer.asn % 2) % 8000;
            let path = vec![
                peer.asn,
                100 + (provider + peer.asn) % 15,
                1000 + provider % 500,
                10_000 + provider,
                200_000 + origin,
            ];
            Route { peer, prefix, path, ..template.clone() }
        });
        mrt.entries(TIME, &peers, &routes.collect::<Vec<_>>());
        if mrt.0.len() > 1 << 20 {
            file.write_all(&std::mem::take(&mut mrt.0)).unwrap();
        }
    }
    file.write_all(&mrt.0).unwrap();
}

fn run(command: &mut Command) {
    let output = command.stdout(Stdio::null()).output().expect("the program is installed");
    // One of the public files is cut short.
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() || said.contains("firstMB.bz2: cut short"), "{said}");
}

fn measure(work: impl Fn()) -> Cost {
    let cpu = || {
        let usage = getrusage(UsageWho::RUSAGE_CHILDREN).unwrap();
        (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6
    };
    let (start, before) = (Instant::now(), cpu());
    work();
    Cost { wall: start.elapsed().as_secs_f64(), cpu: cpu() - before }
}

fn best<const N: usize>(costs: [Cost; N]) -> Cost {
    let least = |of: fn(&Cost) -> f64| costs.iter().map(of).fold(f64::INFINITY, f64::min);
    Cost { wall: least(|cost| cost.wall), cpu: least(|cost| cost.cpu) }
}
