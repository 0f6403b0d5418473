//! An isisd that answers in the words of FRR 8.4, for networks that are hard to have in the lab.

use fatih_core::{
    identity::RouterId,
    topology::{Area, Family, Reach, Scope},
};

use super::*;

/// An LSP at level 2: its ID, its router's host name and its lines.
type Held = (String, String, String);

fn id(number: u8) -> RouterId {
    RouterId([10, 0, 0, number].into())
}

fn system(number: u8) -> SystemId {
    SystemId([0, 0, 0, 0, 0, number])
}

/// The first fragment of a router that has one link.
fn router(number: u8, name: &str, claims: u8, neighbour: u8) -> Held {
    let (claims, neighbour) = (id(claims), system(neighbour));
    let lines = format!(
        "  Protocols Supported: IPv4\n  Hostname: {name}\n  Router Capability: {claims} , D:0, S:0
  Extended Reachability: {neighbour}.00 (Metric: {number})\n    Local Interface IP Address(es): 10.9.9.9\n"
    );
    (format!("{}.00-00", system(number)), name.into(), lines)
}

/// What router 1 makes of these LSPs.
fn known(held: &[Held], stated: &Systems) -> Knowledge {
    let title = "Area a:\nIS-IS Level-2 link-state database:\nLSP ID   PduLen  SeqNumber   Chksum  Holdtime  ATT/P/OL\n";
    let heading = |(id, name, _): &Held| {
        format!(
            "{:21}     99   0x00000002  0xecf3    1108    0/0/0\n",
            format!("{name:.14}{}", &id[14..])
        )
    };
    let mut ask = |command: &str| {
        Ok(match command.rsplit_once(' ').unwrap() {
            (_, "summary") => format!("System Id       : {}\nArea a:\n", system(1)),
            (_, "hostname") => held
                .iter()
                .map(|(id, name, _)| format!("2      {} {name:15}\n", &id[..14]))
                .collect(),
            (_, "database") => {
                held.iter().map(heading).fold(title.into(), |all: String, one| all + &one)
            }
            ("show isis database detail", id) => {
                let found = held.iter().find(|one| one.0 == id);
                found.map(|one| format!("{title}{}{}\n", heading(one), one.2)).unwrap_or_default()
            }
            _ => String::new(),
        })
    };
    read(&mut ask, stated).unwrap()
}

fn assert_links(known: &Knowledge, links: &[(RouterId, RouterId, u32)]) {
    let facts = links.iter().map(|&(from, to, metric)| (from, Reach::Router { to, metric }));
    assert_eq!(*known.database[&Scope::level_2(Family::Ipv4)], Area::of_isis(Family::Ipv4, facts));
}

#[test]
fn no_host_name_gets_an_lsp_put_down_to_another_router() {
    let names = [
        "r3",
        "",
        " ",
        "0000.0000.0003",
        "a b.00-00 * 1 0x1 2 (3) 1/0/1",
        "  TE Router ID: 10.0.0.3",
        "r3             x",
    ];
    for name in names {
        let held = [router(1, "r1", 1, 2), router(2, name, 2, 3), router(3, "r3", 3, 1)];
        assert_links(
            &known(&held, &Systems::new()),
            &[(id(1), id(2), 1), (id(2), id(3), 2), (id(3), id(1), 3)],
        );
    }
}

#[test]
fn a_fragment_counts_only_beside_its_first() {
    let fragment = |number, to| {
        let line = format!("  Extended Reachability: {}.00 (Metric: 70000)\n", system(to));
        (format!("{}.00-07", system(number)), "same".into(), line)
    };
    let held = [router(1, "same", 1, 3), fragment(2, 1), router(3, "same", 3, 1), fragment(3, 1)];
    assert_links(
        &known(&held, &Systems::new()),
        &[(id(1), id(3), 1), (id(3), id(1), 3), (id(3), id(1), 70_000)],
    );
}

#[test]
fn a_router_id_goes_to_the_system_that_its_agent_signs_for() {
    let held = [router(1, "r1", 1, 2), router(2, "r2", 3, 1), router(3, "r3", 3, 1)];
    let [two, three] = [2, 3].map(RouterId::from);
    let unsigned = known(&held, &Systems::new());
    assert_links(&unsigned, &[(id(1), two, 1), (two, id(1), 2), (three, id(1), 3)]);
    assert_eq!(unsigned.problems.len(), 2);

    // It need not be at this level, and another's signature for its system counts for nothing.
    let stated = Systems::from([(id(3), system(3)), (id(2), system(3))]);
    assert_links(&known(&held, &stated), &[(id(1), two, 1), (two, id(1), 2), (id(3), id(1), 3)]);
    assert_links(&known(&held[..2], &stated), &[(id(1), two, 1), (two, id(1), 2)]);
}

#[test]
fn several_instances_are_refused_by_name() {
    let error = overview(&mut |_| Ok("Area one:\nArea two:\n".into())).unwrap_err();
    assert!(error.to_string().contains("instances (one, two)"), "{error}");
}

#[test]
fn the_settings_that_responses_need_are_read_for_each_level() {
    for (settings, seconds) in [
        ("", 30),
        (" lsp-timers gen-interval 2 refresh-interval 900 max-lifetime 1200", 2),
        (" lsp-timers level-2 gen-interval 3 refresh-interval 900", 30),
        (
            " is-type level-2-only\n lsp-timers level-1 gen-interval 9\n lsp-timers level-2 gen-interval 3",
            3,
        ),
    ] {
        assert_eq!(generation_interval(&format!("router isis a\n{settings}\nexit")), seconds);
    }
    assert_eq!(["", " metric-style transition"].map(has_wide_metrics), [true, false]);
}

#[test]
fn lsps_are_read_as_most_routers_read_them() {
    let mut held = [router(1, "r1", 1, 2), router(2, "r2", 2, 3), router(3, "r3", 3, 1)];
    let narrow = format!("  IS Reachability: {}.00 (Metric: 1)\n", system(1));
    held[1].2 += &narrow;
    assert_links(
        &known(&held, &Systems::new()),
        &[(id(1), id(2), 1), (id(2), id(3), 2), (id(3), id(1), 3)],
    );
    for one in &mut held[1..] {
        one.2 = one.2.replace("Extended Reach", "IS Reach");
    }
    assert_links(
        &known(&held, &Systems::new()),
        &[(id(2), id(3), 2), (id(2), id(1), 1), (id(3), id(1), 3)],
    );
}
