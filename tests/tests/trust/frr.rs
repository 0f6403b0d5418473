//! Seeded properties of the FRR readers, on what FRR 8.4 answered in a lab with two areas.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::Result;
use fatih_agent::frr::{Adverts, ospf2, ospf3};
use fatih_core::{
    routing::{Routing, World},
    segment::Plan,
    topology::{Area, Family, Scope},
};
use fatih_tests::rig::numbers;
use serde_json::{Value, json};

use crate::desk::golden;

/// Each command's answer, under the command.
fn answers() -> Result<Value> {
    Ok(serde_json::from_str(&golden("frr-8.4.json")?)?)
}

/// Every advertisement in the answers, by scope.
fn read(answers: &Value) -> Result<Vec<(Scope, Arc<Area>)>> {
    let to = |command: &str| answers[format!("show {command} json")].to_string();
    ospf2::overview(&to("ip ospf"))?;
    ospf3::overview(&to("ipv6 ospf6"))?;
    ospf2::adjacencies(&to("ip ospf neighbor"), &to("ip ospf interface"))?;
    ospf3::adjacencies(&to("ipv6 ospf6 neighbor detail"), &to("ipv6 ospf6 interface"))?;
    let (mut v4, mut v6) = (Adverts::new(), Adverts::new());
    for kind in ospf2::KINDS {
        ospf2::database(&to(&format!("ip ospf database {kind}")), &mut v4)?;
    }
    ospf3::database(&to("ipv6 ospf6 database detail"), &mut v6)?;
    let scoped = |family, adverts: Adverts| {
        let scope = move |(area, all)| (Scope { family, area }, Arc::new(Area::new(false, all)));
        adverts.into_iter().map(scope)
    };
    Ok(scoped(Family::Ipv4, v4).chain(scoped(Family::Ipv6, v6)).collect())
}

/// Calls `change` on every value, innermost first, with its key.
fn visit(key: &str, value: &mut Value, change: &mut impl FnMut(&str, &mut Value)) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| visit("", item, change)),
        Value::Object(fields) => fields.iter_mut().for_each(|(key, v)| visit(key, v, change)),
        _ => {}
    }
    change(key, value);
}

#[test]
fn order_and_age_do_not_change_the_database_until_an_lsa_is_flushed() -> Result<()> {
    let (mut answers, mut random) = (answers()?, numbers(1));
    let wanted = read(&answers)?;
    let adverts = wanted.iter().flat_map(|(_, area)| area.adverts());
    let kinds: std::collections::HashSet<_> =
        adverts.map(|advert| std::mem::discriminant(&advert.claim)).collect();
    assert!(kinds.len() >= 8, "the answers hold only {} kinds of claim", kinds.len());
    for _ in 0..50 {
        visit("", &mut answers, &mut |key, value| match value {
            Value::Array(items) => items.sort_by_cached_key(|_| random()),
            Value::Number(age) if matches!(key, "lsaAge" | "age") && age.as_u64() < Some(3600) => {
                *value = json!(random() % 3600);
            }
            _ => {}
        });
        assert_eq!(read(&answers)?, wanted);
    }
    visit("", &mut answers, &mut |key, value| {
        if matches!(key, "lsaAge" | "age") {
            *value = json!(3600);
        }
    });
    assert!(read(&answers)?.iter().all(|(_, area)| area.adverts().is_empty()));
    Ok(())
}

#[test]
fn mangled_answers_give_an_error_or_a_database_that_can_be_planned() -> Result<()> {
    let (clean, mut random) = (answers()?, numbers(2));
    let odd = json!([null, -1, 1.5, [], {}, "", "::/0", "0.0.0.0", "255.255.255.255", "é%:"]);
    let edges = [0, 1, 32, 33, 255, 65_535, 16_777_215, u32::MAX.into(), u64::MAX];
    let (mut refused, mut databases) = (0, BTreeSet::new());
    for _ in 0..600 {
        let (mut answers, mut other) = (clean.clone(), Value::Null);
        visit("", &mut answers, &mut |_, value| match random() % 2000 {
            0..2 => *value = odd[random() as usize % 10].clone(),
            2..20 if value.is_number() => *value = json!(edges[random() as usize % edges.len()]),
            20..40 if value.is_string() => other = value.clone(),
            40..50 if value.is_string() && other.is_string() => *value = other.clone(),
            _ => {}
        });
        let Ok(database) = read(&answers) else {
            refused += 1;
            continue;
        };
        databases.insert(format!("{database:?}"));
        let adverts = database.iter().flat_map(|(_, area)| area.adverts());
        let agents: BTreeSet<_> = adverts.map(|advert| advert.author).collect();
        let database = database.into_iter().collect();
        let world = World { database, agents: agents.clone(), ..World::default() };
        let routing = Arc::new(Routing::new(world)?);
        for router in agents {
            Plan::new(routing.clone(), router, 1)?;
        }
    }
    assert!(refused > 30 && databases.len() > 30, "{refused} refused, {} read", databases.len());
    Ok(())
}
