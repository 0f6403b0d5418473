//! Real data, from the folder that `FATIH_DATA` names. Some tests need `bgpdump`.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
    process::Command,
};

use ipnet::IpNet;

use crate::{
    bmp::Station,
    command::{data, mrt_files},
    support::{Dice, Folder, Run, T, brief},
    wire::{Mrt, Peer, Route, route},
};

tests![
    the_youtube_hijack_is_on_a_short_list_and_the_owner_is_not,
    route_counts_equal_those_of_bgpdump,
    the_same_defaults_catch_planted_hijacks_and_forged_links,
    a_cisco_routers_feed_is_read_without_damage,
    real_rpki_and_registry_files_are_understood,
];

fn audit(folder: &Folder, arguments: &str, file: &Path) -> Run {
    folder.command(&format!("--json {arguments}")).arg(file).output().unwrap().into()
}

fn bgpdump(file: &Path) -> String {
    let output =
        Command::new("bgpdump").arg("-m").arg(file).output().expect("bgpdump is installed");
    String::from_utf8(output.stdout).unwrap()
}

fn the_youtube_hijack_is_on_a_short_list_and_the_owner_is_not() {
    let run = audit(&Folder::new(), "", &data("youtube-2008"));
    let findings = run.findings();
    let high: Vec<_> = findings.iter().filter(|it| it["severity"] == "high").collect();
    let hijack = high.iter().find(|it| it["prefix"] == "208.65.153.0/24").unwrap();
    assert_eq!((&hijack["origin"], &hijack["victim"]), (&17557.into(), &36561.into()));
    assert_eq!(hijack["time"], "2008-02-24T18:47:57Z");
    assert!(run.status == 0 && high.len() <= 25, "{} high findings", high.len());
    assert!(high.iter().all(|it| it["origin"] != 36561 && it["suspect"] != 36561));
}

fn route_counts_equal_those_of_bgpdump() {
    assert_eq!(mrt_files().len(), 21);
    for file in mrt_files() {
        let dump = bgpdump(&file);
        let count = |kind| dump.lines().filter(|it| it.split('|').nth(2) == Some(kind)).count();
        let run = audit(&Folder::new(), "--severity high", &file);
        assert_eq!(run.counts(), ["B", "A", "W"].map(count), "{file:?}");
        let cut = file.to_str().unwrap().ends_with("firstMB.bz2");
        assert_eq!(
            (run.status, run.err.contains("cut short")),
            (2 * i32::from(cut), cut),
            "{file:?}"
        );
    }
}

/// The file's last time, and its plain routes by origin.
fn routes_by_origin(file: &Path) -> (u32, Vec<Vec<Route>>) {
    let (mut end, mut origins) = (0, BTreeMap::<u32, Vec<Route>>::new());
    for line in bgpdump(file).lines() {
        let [_, time, "A" | "B", address, asn, prefix, path, ..] =
            line.split('|').collect::<Vec<_>>()[..]
        else {
            continue;
        };
        end = end.max(time.parse().unwrap());
        let path: Result<Vec<u32>, _> = path.split(' ').map(str::parse).collect();
        if let (Ok(address), Ok(path)) = (address.parse(), path) {
            let peer = Peer { address, asn: asn.parse().unwrap() };
            origins
                .entry(path[path.len() - 1])
                .or_default()
                .push(Route { peer, ..route(prefix, &path) });
        }
    }
    (end, origins.into_values().collect())
}

/// Random ASes of the data attack one another, along the attacker's real paths from at most
/// `peers` peers. Nothing spares the pairs that happen to be neighbours.
fn plant(origins: &[Vec<Route>], peers: usize) -> Vec<(usize, Vec<Route>)> {
    let (mut dice, mut used) = (Dice(2008), BTreeSet::new());
    let mut pick = || loop {
        let index = dice.below(origins.len());
        if used.insert(index) {
            return &origins[index];
        }
    };
    let attacks = (0..3 * PLANTED).map(|number| {
        let (victim, attacker, kind) = (&pick()[0], pick(), number % 3);
        let half = IpNet::new(victim.prefix.addr(), victim.prefix.prefix_len() + 1);
        let prefix = half.ok().filter(|_| kind == 1).unwrap_or(victim.prefix);
        let forged = victim.path.last().filter(|_| kind == 2);
        let ways: BTreeMap<_, _> = attacker.iter().map(|route| (route.peer, route)).collect();
        let routes = ways.into_values().take(peers).map(|way| Route {
            prefix,
            path: way.path.iter().chain(forged).copied().collect(),
            ..way.clone()
        });
        (kind, routes.collect())
    });
    attacks.collect()
}

const PLANTED: usize = 40;

fn the_same_defaults_catch_planted_hijacks_and_forged_links() {
    let files =
        ["bview.20020722.2337.gz", "rib.20140523.0600_firstMB.bz2", "updates.20160811.1600.gz"];
    let mut missed = Vec::new();
    for name in files {
        let file = data("mrt").join(name);
        let (end, origins) = routes_by_origin(&file);
        for (peers, spread) in [(usize::MAX, "all peers"), (1, "one peer")] {
            let attacks = plant(&origins, peers);
            let routes = attacks.iter().flat_map(|(_, routes)| routes.clone());
            let folder = Folder::new().with("planted", Mrt::default().updates(end + 300, routes).0);
            let findings = audit(&folder, "--severity medium planted", &file).findings();
            let (mut high, mut listed) = ([0; 3], [0; 3]);
            for (kind, routes) in &attacks {
                let Route { prefix, path, .. } = &routes[0];
                let attacker = path[path.len() - 1 - usize::from(*kind == 2)];
                let found = findings
                    .iter()
                    .find(|it| it["suspect"] == attacker && it["prefix"] == prefix.to_string());
                listed[*kind] += usize::from(found.is_some());
                high[*kind] += usize::from(found.is_some_and(|it| it["severity"] == "high"));
            }
            println!("{name}, {spread}: of {PLANTED} each, listed {listed:?}, high {high:?}");
            // Without a table, one peer's word is too little to list a new link.
            if name != files[2] || peers > 1 {
                missed.extend(
                    listed.iter().filter(|it| **it < PLANTED * 3 / 4).map(|_| (name, spread)),
                );
            }
        }
    }
    assert_eq!(missed, []);
}

/// The bytes that the router sent, from a capture of Ethernet frames without loss.
fn tcp_payload(capture: &[u8]) -> Vec<u8> {
    let (mut rest, mut stream) = (&capture[24..], Vec::new());
    while let Some((header, more)) = rest.split_first_chunk::<16>() {
        let length = u32::from_le_bytes(header[8..12].try_into().unwrap()) as usize;
        let packet = &more[14..length];
        let word = |at: usize| usize::from(u16::from_be_bytes([packet[at], packet[at + 1]]));
        let tcp = match packet[0] >> 4 {
            4 => &packet[usize::from(packet[0] & 15) * 4..word(2)],
            _ => &packet[40..40 + word(4)],
        };
        stream.extend(&tcp[usize::from(tcp[12] >> 4) * 4..]);
        rest = &more[length..];
    }
    stream
}

fn a_cisco_routers_feed_is_read_without_damage() {
    let stream = tcp_payload(&fs::read(data("bmp/cisco_peer_down.pcap")).unwrap());
    let mut station = Station::start("--private --severity medium");
    drop(station.connect(&[stream]));
    let lost = station.live.next();
    assert_eq!(brief(&lost), "high feed-lost");
    assert!(lost["reason"].as_str().unwrap().contains("the connection closed."), "{lost}");
    assert!(station.stop().iter().sum::<usize>() > 0);
}

fn real_rpki_and_registry_files_are_understood() {
    let folder = Folder::new()
        .with("roas", fs::read(data("stayrtr_rpki-client.json")).unwrap())
        .with("afrinic", fs::read(data("delegated-afrinic-extended")).unwrap());
    let routes = [
        route("1.0.0.0/24", &[11, 13335]),
        route("1.0.4.0/24", &[11, 666]),
        route("2001:4201::/32", &[11, 1228]),
        route("20.0.0.0/16", &[11, 329_534]),
    ];
    let expected = [
        "medium rpki-invalid 1.0.4.0/24 AS666",
        "medium unallocated-prefix 2001:4201::/32 AS1228",
        "medium unallocated-as 20.0.0.0/16 AS329534",
    ];
    let run = folder.audit(&Mrt::default().table(T, routes), "--rpki roas --delegated afrinic");
    assert_eq!(run.briefs(), expected);
}
