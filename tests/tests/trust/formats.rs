use std::fs;

use anyhow::Result;
use fatih_lab::Topology;
use serde_json::Value;

use crate::desk::{Desk, ends, golden};

#[test]
fn the_golden_key_is_read_and_a_newer_or_damaged_one_is_refused_and_kept() -> Result<()> {
    let desk = Desk::new()?;
    let (key, path) = (golden("router-v1.key")?, desk.path("router.key"));
    ends(&desk.fatih(&["check"])?, 0, &["this is r1"]);
    for (text, cause) in [
        ("fatih-private-key 2 of another form", "version 2"),
        (&key[..60], "damaged"),
        (&key[1..], "not a private key"),
    ] {
        desk.write("router.key", text)?;
        ends(&desk.fatih(&["run"])?, 2, &["router.key", cause]);
        ends(
            &desk.fatih(&["keygen", "--out", &path.to_string_lossy()])?,
            1,
            &["never overwritten"],
        );
        assert_eq!(fs::read_to_string(&path)?, text);
    }

    fs::remove_file(&path)?;
    ends(&desk.fatih(&["keygen", "--out", &path.to_string_lossy()])?, 0, &["ed25519:"]);
    let made = fs::read_to_string(&path)?;
    assert_eq!((&made[..20], made.len()), (&key[..20], key.len()));
    ends(&desk.fatih(&["check"])?, 2, &["this router's key is not in"]);
    Ok(())
}

#[test]
fn golden_state_is_undone_and_newer_files_are_refused_and_kept() -> Result<()> {
    let lab = Topology::diamond().agents_stopped().start()?;
    let (r1, node) = (lab.agent("r1"), lab.node("r1"));
    let state = node.folder().join("state");
    fs::create_dir_all(&state)?;
    for (path, name) in [
        (state.join("suspicions.json"), "suspicions-v1.json"),
        (state.join("costs.json"), "costs-v1.json"),
        (r1.log_path(), "log-v1.jsonl"),
    ] {
        let newer = golden(name)?.replace("\"v\":1", "\"v\":2");
        fs::write(&path, &newer)?;
        for verb in ["run", if path == r1.log_path() { "log" } else { "undo" }] {
            let file = path.file_name().expect("a name").to_string_lossy();
            ends(&node.output(&mut r1.command(&[verb]))?, 1, &[&file, "version 2", "upgrade"]);
            assert_eq!(fs::read_to_string(&path)?, newer);
        }
        fs::remove_file(path)?;
    }

    // The golden state is that of r1 in this same network, with its cost towards r2 raised.
    let costs = golden("costs-v1.json")?;
    let interface = serde_json::from_str::<Value>(&costs)?["state"][0]["interface"].clone();
    node.sh(&format!("vtysh -c configure -c interface\\ {interface} -c 'ip ospf cost 65534'"))?;
    fs::write(state.join("costs.json"), costs)?;
    fs::write(state.join("suspicions.json"), golden("suspicions-v1.json")?)?;
    assert!(r1.fatih(&["undo"])?.starts_with("Cleared "));
    assert!(!node.sh("vtysh -c 'show running-config'")?.contains("65534"));
    assert!(r1.fatih(&["undo"])?.starts_with("No suspicion"));
    Ok(())
}
