//! BMP feeds, played over loopback.

use std::{
    io::Write,
    net::TcpStream,
    process::Child,
    thread,
    time::{Duration, UNIX_EPOCH},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

use crate::{
    hijacks::{BLOCK, PART},
    support::{Folder, HOUR, Live, brief, counts, piped},
    wire::{Mrt, Route, bmp, peer, route, withdrawal},
};

tests![
    a_finding_is_printed_when_it_begins_and_when_it_ends,
    the_table_held_on_connecting_accuses_nobody,
    a_lost_feed_is_a_finding_that_ends_when_it_is_back,
    a_silent_peers_first_route_is_judged,
    add_path_is_read_as_negotiated,
    bad_bytes_are_reported_and_the_station_carries_on,
    a_taken_address_is_a_failure,
    the_table_of_a_router_that_comes_back_is_judged,
    a_router_that_is_back_before_it_is_missed_leaves_nothing_stale,
    the_table_on_an_overlapping_connection_is_judged_and_later_replaced,
    a_feed_replaces_the_routes_of_the_files_before_it,
];

/// A listening audit. It is ended with the test, however that ends.
pub struct Station {
    child: Child,
    pub live: Live,
    folder: Folder,
}

impl Station {
    pub fn start(arguments: &str) -> Self {
        Self::start_in(Folder::new(), arguments)
    }

    fn start_in(folder: Folder, arguments: &str) -> Self {
        let mut command = folder.command(&format!("--bmp 127.0.0.1:0 --json {arguments}"));
        let mut child = piped(&mut command).spawn().unwrap();
        Self { live: Live::of(&mut child), child, folder }
    }

    pub fn connect(&self, messages: &[Vec<u8>]) -> TcpStream {
        let mut stream = TcpStream::connect(&self.live.address).unwrap();
        stream.write_all(&messages.concat()).unwrap();
        stream
    }

    /// Returns the routes that it had read.
    pub fn stop(&mut self) -> [usize; 3] {
        kill(Pid::from_raw(self.child.id() as i32), Signal::SIGTERM).unwrap();
        let summary = self.live.says("Read ");
        assert!(self.child.wait().unwrap().success());
        counts(&summary)
    }
}

impl Drop for Station {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

fn greeting(add_path: bool) -> Vec<u8> {
    let owner = Route { path_id: add_path.then_some(1), ..route(BLOCK, &[11, 50, 100]) };
    let up = bmp::peer_up(peer(11), add_path);
    [bmp::message(4, &[]), up, bmp::monitor(&owner), bmp::end_of_rib(peer(11))].concat()
}

fn hijack() -> Vec<u8> {
    bmp::monitor(&route(PART, &[11, 60, 666]))
}

fn a_finding_is_printed_when_it_begins_and_when_it_ends() {
    for end in [bmp::monitor(&withdrawal(PART, 11)), bmp::about(2, peer(11), &[4])] {
        let mut station = Station::start("--state state --html report.html");
        let mut router = station.connect(&[greeting(false), hijack()]);
        let begun = station.live.next();
        assert_eq!(brief(&begun), "high more-specific 20.1.7.0/24 AS666");
        // A byte at a time, as a slow link may deliver it.
        router.set_nodelay(true).unwrap();
        end.iter().for_each(|byte| router.write_all(&[*byte]).unwrap());
        let ended = station.live.next();
        assert!(
            ended["id"] == begun["id"] && begun["until"].is_null() && ended["until"].is_string()
        );
        assert_eq!(station.stop()[..2], [1, 1]);
        assert!(station.folder.read("state/history.jsonl").contains(BLOCK));
        assert!(station.folder.read("report.html").contains(PART));
    }
}

fn the_table_held_on_connecting_accuses_nobody() {
    let station = Station::start("--severity medium");
    let table = [route(BLOCK, &[11, 50, 100]), route(BLOCK, &[12, 200]), route(PART, &[12, 300])];
    drop(station.connect(&table.each_ref().map(bmp::monitor)));
    assert_eq!(brief(&station.live.next()), "high feed-lost");
    assert_eq!({ station }.stop(), [3, 0, 0]);
}

fn a_lost_feed_is_a_finding_that_ends_when_it_is_back() {
    let station = Station::start("");
    let router = station.connect(&[greeting(false), hijack()]);
    let hijacked = station.live.next();
    drop(router);
    let lost = station.live.next();
    assert_eq!((brief(&lost), lost["until"].is_null()), ("high feed-lost".into(), true));

    // The new table lacks the hijack, so both end.
    let _router = station.connect(&[greeting(false)]);
    for begun in [hijacked, lost] {
        let ended = station.live.next();
        assert!(ended["id"] == begun["id"] && ended["until"].is_string(), "{ended}");
    }
}

fn a_silent_peers_first_route_is_judged() {
    let station = Station::start("");
    let owner = bmp::monitor(&route(BLOCK, &[11, 100]));
    let mut router = station.connect(&[bmp::peer_up(peer(12), false), owner]);
    station.live.says("is up");
    // There is no End-of-RIB, so the quiet is what ends the first table.
    thread::sleep(Duration::from_secs(2));
    router.write_all(&bmp::monitor(&route(BLOCK, &[12, 666]))).unwrap();
    assert_eq!(brief(&station.live.next()), "high origin-change 20.1.0.0/16 AS666");
}

fn add_path_is_read_as_negotiated() {
    // Some routers negotiate it and then leave the identifiers out.
    for path_id in [Some(0x1801_0203), None] {
        let station = Station::start("");
        let hijack = Route { path_id, ..route(PART, &[11, 60, 666]) };
        let _router = station.connect(&[greeting(true), bmp::monitor(&hijack)]);
        assert_eq!(brief(&station.live.next()), "high more-specific 20.1.7.0/24 AS666");
        assert_eq!({ station }.stop(), [1, 1, 0]);
    }
}

fn bad_bytes_are_reported_and_the_station_carries_on() {
    let station = Station::start("");
    let _stranger = station.connect(&[b"GET / HTTP/1.1\r\n\r\n".into()]);
    station.live.says("is no BMP feed");
    let mut router = station.connect(&[greeting(false), bmp::about(0, peer(11), &[7; 30])]);
    assert_eq!(brief(&station.live.next()), "medium feed-damaged");
    router.write_all(&hijack()).unwrap();
    assert_eq!(station.live.next()["kind"], "more-specific");
    router.write_all(&[3, 0xff, 0xff, 0xff, 0xff, 0]).unwrap();
    assert!(station.live.next()["reason"].as_str().unwrap().contains("4294967295 bytes"));
}

fn a_taken_address_is_a_failure() {
    let station = Station::start("");
    let run = Folder::new().run(&format!("--bmp {}", station.live.address));
    assert!(run.status == 1 && run.err.contains("cannot listen on 127.0.0.1"), "{run:?}");
}

/// The table of [`greeting`], with AS666 in the owner's place.
fn hijacked_table() -> Vec<u8> {
    let hijack = bmp::monitor(&route(BLOCK, &[11, 60, 666]));
    [bmp::message(4, &[]), bmp::peer_up(peer(11), false), hijack, bmp::end_of_rib(peer(11))]
        .concat()
}

fn the_table_of_a_router_that_comes_back_is_judged() {
    let station = Station::start("--severity high");
    drop(station.connect(&[greeting(false)]));
    assert_eq!(brief(&station.live.next()), "high feed-lost");
    let _router = station.connect(&[hijacked_table()]);
    let briefs = [(); 2].map(|()| brief(&station.live.next()));
    assert!(briefs.contains(&"high origin-change 20.1.0.0/16 AS666".into()), "{briefs:?}");
}

fn a_router_that_is_back_before_it_is_missed_leaves_nothing_stale() {
    let station = Station::start("");
    let old = station.connect(&[greeting(false), hijack()]);
    let hijacked = station.live.next();
    let _new = station.connect(&[greeting(false)]);
    for _ in 0..2 {
        station.live.says("is up");
    }
    drop(old);
    let (ended, lost) = (station.live.next(), station.live.next());
    assert!(ended["id"] == hijacked["id"] && ended["until"].is_string(), "{ended}");
    assert!(lost["kind"] == "feed-lost" && lost["until"].is_string(), "{lost}");
}

fn the_table_on_an_overlapping_connection_is_judged_and_later_replaced() {
    let station = Station::start("--severity high");
    let old = station.connect(&[greeting(false), hijack()]);
    station.live.next();
    let new = station.connect(&[hijacked_table()]);
    let hijacked = station.live.next();
    assert!(hijacked["prefixes"].as_array().unwrap().contains(&BLOCK.into()), "{hijacked}");
    for connection in [old, new] {
        drop(connection);
        while station.live.next()["kind"] != "feed-lost" {}
    }
    let _third = station.connect(&[greeting(false)]);
    let ended = station.live.next();
    assert!(ended["id"] == hijacked["id"] && ended["until"].is_string(), "{ended}");
}

fn a_feed_replaces_the_routes_of_the_files_before_it() {
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs() as u32;
    let mrt = (Mrt::default().table(now - 3 * HOUR, [route(BLOCK, &[11, 50, 100])]))
        .updates(now - 2 * HOUR, [route(PART, &[11, 60, 666])]);
    let station = Station::start_in(Folder::new().with("data", mrt.0), "data");
    let begun = station.live.next();
    let mut router = station.connect(&[greeting(false)]);
    let ended = station.live.next();
    assert!(ended["id"] == begun["id"] && ended["until"].is_string(), "{ended}");
    router.write_all(&hijack()).unwrap();
    let again = station.live.next();
    assert!(brief(&again) == brief(&begun) && again["until"].is_null(), "{again}");
}
