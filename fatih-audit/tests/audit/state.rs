//! The state folder.

use std::fs::File;

use crate::{
    hijacks::{BLOCK, PART, internet},
    support::{DAY, Folder, T},
    wire::{Mrt, Route, route},
};

tests![
    history_is_written_as_the_golden_file,
    the_golden_file_is_enough_to_find_a_hijack_and_print_the_filter,
    loading_and_saving_loses_nothing,
    a_newer_or_damaged_history_is_refused_and_left_alone,
    a_folder_in_use_is_refused,
    reading_the_same_data_twice_punishes_once,
];

const GOLDEN: &str = include_str!("golden/history-v1.jsonl");
const HISTORY: &str = "state/history.jsonl";

fn hijack(time: u32, prefix: &str) -> Mrt {
    Mrt::default().updates(time, [route(prefix, &[11, 60, 666])])
}

fn history_is_written_as_the_golden_file() {
    let aggregate = Route { set: vec![7, 8], ..route("2a00:1::/32", &[11, 50]) };
    let table = [route(BLOCK, &[11, 50, 100]), route("20.1.1.0/24", &[11, 50, 101]), aggregate];
    let mrt = Mrt([Mrt::default().table(T, table).0, hijack(T + DAY, PART).0].concat());
    let folder = Folder::new();
    folder.audit(&mrt, &format!("--state state --protect {BLOCK}"));
    assert!(folder.read(HISTORY) == GOLDEN, "the format has changed:\n{}", folder.read(HISTORY));
}

fn the_golden_file_is_enough_to_find_a_hijack_and_print_the_filter() {
    let folder = Folder::new().with(HISTORY, GOLDEN);
    let filter = folder.run(&format!("--state state --protect {BLOCK} --frr -"));
    assert!(filter.out.contains("permit ^11( 11)* 50( 50)* 100( 100)*$"), "{filter:?}");
    let next_day = hijack(T + 2 * DAY, "20.1.8.0/24");
    folder.audit(&next_day, "").assert_quiet(1);
    let run = folder.audit(&next_day, "--state state");
    assert_eq!(run.briefs(), ["high more-specific 20.1.8.0/24 AS666"]);
    assert_eq!(run.only()["reputation"], 0.336);
}

fn loading_and_saving_loses_nothing() {
    let folder = Folder::new().with(HISTORY, GOLDEN.replace('\n', " \n"));
    assert_eq!(folder.run("--state state").status, 0);
    assert_eq!(folder.read(HISTORY), GOLDEN);
}

fn a_newer_or_damaged_history_is_refused_and_left_alone() {
    let cases = [
        (GOLDEN.replace("{\"v\":1}", "{\"v\":2,\"more\":0}"), "it has version 2"),
        (GOLDEN.replace("\"end\"\n", ""), "it is cut short"),
        (GOLDEN.replace("\"clock\"", "\"clo"), "line 2 is damaged"),
        (String::new(), "line 1 has no version"),
    ];
    for (history, message) in cases {
        let folder = Folder::new().with(HISTORY, &history).with("data", internet().0);
        folder.run("data --state state").assert_refused(message);
        assert_eq!(folder.read(HISTORY), history);
    }
}

fn a_folder_in_use_is_refused() {
    let folder = Folder::new().with("state/lock", "");
    let lock = File::open(folder.path("state/lock")).unwrap();
    lock.lock().unwrap();
    folder.run("--state state").assert_refused("another audit is using state");
}

fn reading_the_same_data_twice_punishes_once() {
    let (folder, mrt) = (Folder::new(), Mrt([internet().0, hijack(T + DAY, PART).0].concat()));
    let [first, second] = [(); 2].map(|()| folder.audit(&mrt, "--state state"));
    assert_eq!((second.briefs(), &second.only()["reputation"]), (first.briefs(), &0.5.into()));
    assert!(second.err.contains("the history already reaches"));
}
