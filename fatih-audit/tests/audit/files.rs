//! Files in and files out: compression, order, damage and the reports.

use std::io::Write;

use crate::{
    hijacks::{BLOCK, PART, everywhere, internet},
    support::{DAY, Dice, Folder, T, audit},
    wire::{Mrt, route, withdrawal},
};

tests![
    files_are_merged_by_time_whatever_their_names_and_compression,
    a_cut_file_gives_its_findings_its_place_and_a_failure,
    a_cut_table_ends_no_routes,
    a_damaged_record_is_skipped_and_named,
    a_record_from_the_future_does_not_wipe_the_history,
    what_is_not_mrt_is_refused_by_name,
    random_damage_never_crashes_it,
    people_get_the_grave_findings_and_a_summary,
    the_report_stands_alone_and_admits_damage,
    a_report_never_overwrites_data,
    a_time_far_from_its_neighbours_is_damage_and_wipes_no_history,
    an_empty_file_among_others_is_damage,
    a_tail_of_zeros_is_damage,
    subfolders_are_read_once_each,
];

const FOUND: &str = "high more-specific 20.1.7.0/24 AS666";

fn hijacked() -> Mrt {
    internet().updates(T + 600, [route(PART, &[11, 60, 666])])
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn files_are_merged_by_time_whatever_their_names_and_compression() {
    // More files than are kept open, each overlapping all the others, and the table named last.
    let folder = Folder::new().with("in/z", gzip(&internet().0));
    for file in 0..40 {
        let mrt = (Mrt::default().updates(T + 40 - file, [route(PART, &[11, 60, 666])]))
            .updates(T + 100 - file, [withdrawal(PART, 11)]);
        let encode = [gzip, bzip2, <[u8]>::to_vec][file as usize % 3];
        folder.write(&format!("in/{file:02}.gz"), encode(&mrt.0));
    }
    let run = folder.run("in --json");
    let finding = run.only();
    assert_eq!(
        [&finding["time"], &finding["until"]],
        ["2020-01-01T00:00:01Z", "2020-01-01T00:01:01Z"]
    );
    assert_eq!((run.status, run.counts()), (0, [8, 40, 40]));
}

fn a_cut_file_gives_its_findings_its_place_and_a_failure() {
    let (whole, more) = (hijacked().0, Mrt::default().updates(T + 700, [withdrawal(PART, 11)]).0);
    let place = format!("cut: cut short in record 5 at byte {}", whole.len());
    for (encode, kept) in
        [(<[u8]>::to_vec as fn(&[u8]) -> Vec<u8>, 5), (<[u8]>::to_vec, 20), (gzip, 11), (bzip2, 20)]
    {
        let cut = [&encode(&whole)[..], &encode(&more)[..kept]].concat();
        let run = Folder::new().with("cut", cut).run("cut --json");
        run.assert_refused(&place);
        assert_eq!(run.briefs(), [FOUND]);
    }
}

fn a_cut_table_ends_no_routes() {
    let routes = [everywhere(BLOCK, &[50, 100]), everywhere(PART, &[60, 666])].concat();
    let mut mrt = hijacked().table(T + DAY, routes);
    mrt.0.pop();
    let run = Folder::new().with("cut", mrt.0).run("cut --json");
    run.assert_refused("cut short");
    assert!(run.only()["until"].is_null());
}

fn a_damaged_record_is_skipped_and_named() {
    let mut update = internet().updates(T + 60, [route(PART, &[12, 50, 100])]);
    let prefix_length = update.0.len() - 4;
    update.0[prefix_length] = 33;
    // The first prefix's record promises five routes and holds four.
    let mut table = internet();
    let count = table.0.windows(5).position(|it| it == [16, 20, 1, 0, 4]).unwrap() + 4;
    table.0[count] = 5;
    for (mrt, record) in [(update, 4), (table, 2)] {
        let mrt = mrt.updates(T + 600, [route(PART, &[11, 60, 666])]);
        let run = Folder::new().with("bad", mrt.0).run("bad --json");
        run.assert_refused(&format!("bad: skipped a damaged record, record {record} at byte"));
        assert_eq!(run.briefs(), [FOUND]);
    }
}

fn a_record_from_the_future_does_not_wipe_the_history() {
    let mrt = internet().updates(u32::MAX - 5, [withdrawal(PART, 12)]);
    let mrt = mrt.updates(T + 600, [route(PART, &[11, 60, 666])]);
    let run = Folder::new().with("bad", mrt.0).run("bad --json");
    run.assert_refused("is in the future");
    assert_eq!(run.briefs(), [FOUND]);
}

fn what_is_not_mrt_is_refused_by_name() {
    let text = "BGP4MP|1203646972|A|10.0.0.1|11|20.1.0.0/16|11 50 100\n";
    let folder =
        Folder::new().with("text", text).with("text.gz", gzip(text.as_bytes())).with("empty", "");
    folder.run("text").assert_refused("text: not an MRT file");
    folder.run("text.gz").assert_refused("text.gz: not an MRT file");
    folder.run("empty").assert_refused("empty is empty");
    folder.run("missing").assert_refused("cannot read missing");
}

fn random_damage_never_crashes_it() {
    let sound = (hijacked().updates(T + 700, everywhere("2a00:1::/32", &[50, 100])))
        .narrow_update(T + 800, route(BLOCK, &[11, 200_000, 100]))
        .updates(T + 900, [withdrawal(PART, 11)]);
    let (folder, mut dice) = (Folder::new(), Dice(1));
    for file in 0..600 {
        let mut bytes = sound.0.clone();
        for _ in 0..3 {
            bytes[dice.below(sound.0.len())] = dice.below(256) as u8;
        }
        folder.write(&format!("in/{file}"), bytes);
    }
    let run = folder
        .run(&format!("in --json --html r.html --state s --protect {BLOCK} --moas-community 1"));
    assert!(run.status == 2 && !run.err.contains("panicked"), "{}", run.err);
    assert!(run.counts()[0] > 2000 && !run.findings().is_empty());
}

fn people_get_the_grave_findings_and_a_summary() {
    let mrt = hijacked().updates(T + 900, [withdrawal(PART, 11), route("40.0.0.0/16", &[11, 7])]);
    let expected = "\
HIGH    2020-01-01T00:10:00Z  more-specific  20.1.7.0/24  AS666
        AS666 announced 20.1.7.0/24, which draws traffic from 20.1.0.0/16, held by AS100. No
        known link or shared prefix ties them.
        Seen by 1 peer, first on path 11 60 666. Ended 2020-01-01T00:15:00Z, after 5m 0s.

Read 8 table routes, 2 announcements and 1 withdrawal from 4 peers, \
2020-01-01T00:00:00Z to 2020-01-01T00:15:00Z.
Origin changes: H 1, OS 1, H' 1.
Lowest reputations: AS666 0.50.
Findings: 1 high, 0 medium, 1 low (--severity low lists them all).
";
    assert_eq!(Folder::new().with("data", &mrt.0).run("data").out, expected);
    assert_eq!(audit(&mrt, "").findings().len(), 2);
}

fn the_report_stands_alone_and_admits_damage() {
    let folder = Folder::new().with("<b>", [hijacked().0, vec![0]].concat());
    let id = folder.run("<b> --json --html report.html").only()["id"].as_str().unwrap().to_owned();
    let page = folder.read("report.html");
    // The map and the timeline both lead to the finding's row.
    assert_eq!(page.matches(&format!("href=\"#f{id}\"")).count(), 2);
    assert!(page.contains(&format!("id=\"f{id}\"")) && page.contains("class=\"block h\""));
    assert!(page.contains("incomplete. &lt;b&gt;: cut short"));
    assert!(["<script", "src=", "url(", "://"].iter().all(|outside| !page.contains(outside)));
}

fn a_report_never_overwrites_data() {
    let folder = Folder::new().with("a", hijacked().0).with("b", hijacked().0);
    folder.run("--html a b").assert_refused("a holds BGP data");
    assert_eq!(std::fs::read(folder.path("a")).unwrap(), hijacked().0);
    folder.run("a --html nowhere/report.html").assert_refused("does not exist");
}

fn a_time_far_from_its_neighbours_is_damage_and_wipes_no_history() {
    let sound = hijacked().0;
    for time in [T + (1 << 24), T - (1 << 24)] {
        let stray = Mrt::default().updates(time, [withdrawal(PART, 12)]).0;
        let (table, hijack) = sound.split_at(internet().0.len());
        let cases = [
            ([&time.to_be_bytes(), &sound[4..]].concat(), 1),
            ([table, &stray, hijack].concat(), 4),
            ([table, hijack, &stray].concat(), 5),
        ];
        for (bytes, record) in cases {
            let folder = Folder::new().with("bad", bytes);
            let run = folder.run("bad --json --state state");
            run.assert_refused(&format!("bad: skipped a damaged record, record {record} at byte"));
            assert_eq!(run.briefs(), [FOUND]);
            assert!(folder.read("state/history.jsonl").contains(BLOCK));
        }
    }
}

fn an_empty_file_among_others_is_damage() {
    for empty in [Vec::new(), gzip(&[]), bzip2(&[])] {
        let run = Folder::new().with("in/a", hijacked().0).with("in/b", empty).run("in --json");
        run.assert_refused("in/b is empty");
        assert_eq!(run.briefs(), [FOUND]);
    }
}

fn a_tail_of_zeros_is_damage() {
    let (sound, zeros) = (hijacked().0, vec![0; 4800]);
    let folder = Folder::new().with("tail", [&sound[..], &zeros].concat()).with("all", zeros);
    let run = folder.run("tail --json");
    run.assert_refused(&format!("tail: unreadable from record 5 at byte {}", sound.len()));
    assert_eq!(run.briefs(), [FOUND]);
    folder.run("all").assert_refused("all: unreadable from record 1 at byte 0");
}

fn subfolders_are_read_once_each() {
    let hijack = Mrt::default().updates(T + 600, [route(PART, &[11, 60, 666])]);
    let folder =
        (Folder::new().with("in/rib", internet().0).with("in/2020.01/updates/a", hijack.0))
            .with("in/.git/config", "no data");
    std::os::unix::fs::symlink("..", folder.path("in/2020.01/loop")).unwrap();
    let run = folder.run("in --json");
    assert_eq!((run.status, run.counts(), run.briefs()), (0, [8, 1, 0], vec![FOUND.into()]));
}
