//! `fatih explain`, and what is said when much traffic is not watched.

use fatih_lab::{Advertise, Result, Topology, Traffic};
use fatih_tests::{PATIENCE, THERE, quiet, secs};
use serde_json::{Value, json};

#[test]
fn unwatched_traffic_is_explained_everywhere_and_the_fix_works() -> Result<()> {
    let line =
        Topology::line(3).link("r3", "r4").router("r4", |r4| r4.agent(false)).host("h4", "r4");
    let line = line.router("r2", |r2| r2.config("[[filter]]\nprotocol = \"udp\"\nport = 53"));
    let lab = line.host_with("far", "r3", |host| host.advertise(Advertise::None)).start()?;
    let [h1, h2, h4, far] = ["h1", "h2", "h4", "far"].map(|host| lab.address(host).to_string());
    let explain = |router, from: &str, to: &str| lab.agent(router).fatih(&["explain", from, to]);
    for (router, from, to, said) in [
        ("r1", &h1, &h2, "takes r1 → r2 → r3.\nWatched on r1 → r2 → r3. That segment is ok."),
        ("r3", &h1, &h2, "Left out: a router between filters or translates"),
        ("r2", &h1, &h2, "Not watched from here through r3 (last-hop)"),
        (
            "r2",
            &h1,
            &h4,
            "through r3 (no-agent): the router two hops on has no agent.\n    Fix: install",
        ),
        ("r1", &h1, &far, "Not watched here (no-route)"),
        ("r3", &far, &h1, "through r2 (unknown-source)"),
        (
            "r1",
            &h2,
            &h4,
            "(elsewhere): the routes do not take it through this router.\n    Fix: run this on r3.",
        ),
        ("r1", &h1, &"239.1.1.1".into(), "(multicast)"),
    ] {
        lab.agent(router)
            .wait_status("judged segments", PATIENCE, |_| {
                explain(router, from, to).is_ok_and(|text| text.contains(said))
            })
            .map_err(|error| {
                error.context(format!("{said:?} is not in {:?}", explain(router, from, to)))
            })?;
    }
    for (from, to, cause) in [
        (&*h1, "fd00::1", "same version"),
        ("10.3.1.0/24", &h2, "one address"),
        ("h1", &h2, "not looked up"),
    ] {
        let refused =
            lab.node("r1").output(&mut lab.agent("r1").command(&["explain", from, to]))?;
        assert_eq!(refused.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&refused.stderr).contains(cause), "{refused:?}");
    }

    // Only the kernels know the way, as if by BGP.
    for (router, next) in [("r1", "r2"), ("r2", "r3")] {
        lab.node(router).sh(&format!(
            "ip route add {far} via {} proto bgp",
            lab.link(next, router).addresses()[0]
        ))?;
    }
    let _traffic = lab.traffic(Traffic::udp("h1", "far").rate(500).duration(secs(90)))?;
    let r1 = lab.agent("r1");
    assert_eq!(r1.wait_event("unwatched", PATIENCE)?.json["reason"], "no-route");
    for command in ["status", "doctor", "log"] {
        let text = String::from_utf8(lab.node("r1").output(&mut r1.command(&[command]))?.stdout)?;
        assert!(
            text.contains("is not watched (no-route)") && text.contains("advertise a prefix"),
            "{text}"
        );
    }
    lab.frr("r3").configure("router ospf\ndefault-information originate always")?;
    quiet(&lab, &THERE, 1000)?;
    r1.wait_status("nothing to be unwatched", PATIENCE, |status| {
        status.json["unwatched"] == json!([])
    })?;
    let explained: Value = serde_json::from_str(&r1.fatih(&["--json", "explain", &h1, &far])?)?;
    assert_eq!(
        (&explained["segments"][0]["path"], &explained["unwatched"]),
        (&json!(THERE), &json!([]))
    );
    r1.fatih(&["log", "--verify"]).map(drop)
}
