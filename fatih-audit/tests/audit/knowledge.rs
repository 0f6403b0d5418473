//! Special numbers, RPKI, the registries and the operator's list.

use serde_json::json;

use crate::{
    hijacks::{BLOCK, PART, internet},
    support::{Folder, T, audit, brief},
    wire::{Mrt, Route, route},
};

tests![
    special_numbers_are_found_unless_the_network_is_private,
    rpki_validity_follows_rfc_6811,
    rpki_clears_a_new_origin_and_confirms_a_false_one,
    only_what_the_registries_call_free_is_unallocated,
    the_own_list_is_read_however_it_was_saved,
    bad_knowledge_is_refused_with_its_place,
];

fn special_numbers_are_found_unless_the_network_is_private() {
    let routes = [
        route("10.1.0.0/16", &[11, 1]),
        route("127.0.0.0/8", &[11, 2]),
        route("2001:db8:1::/48", &[11, 3]),
        route("20.0.0.0/16", &[11, 4, 65001]),
        route("21.0.0.0/16", &[11, 5, 0, 6]),
        route("172.32.0.0/16", &[11, 64495]),
    ];
    let mrt = Mrt::default().table(T, routes);
    let all = [
        "medium special-prefix 10.1.0.0/16 AS1",
        "medium special-prefix 127.0.0.0/8 AS2",
        "medium special-prefix 2001:db8:1::/48 AS3",
        "low special-as 20.0.0.0/16 AS4",
        "low special-as 21.0.0.0/16 AS5",
    ];
    assert_eq!(audit(&mrt, "").briefs(), all);
    assert_eq!(audit(&mrt, "--private").briefs(), [all[1], all[4]]);
}

const PAYLOADS: &str = r#"{"roas": [
    {"asn": "AS100", "prefix": "20.1.0.0/16", "maxLength": 20},
    {"asn": 101, "prefix": "20.1.7.0/24", "maxLength": 24},
    {"asn": 0, "prefix": "2a00::/16", "maxLength": 16}]}"#;

fn rpki_validity_follows_rfc_6811() {
    let folder = Folder::new().with("roas.json", PAYLOADS);
    let cases = [
        (route("20.1.16.0/20", &[11, 100]), None),
        (route(PART, &[11, 101]), None),
        (route("20.0.0.0/8", &[11, 666]), None),
        (route(PART, &[11, 100]), Some("low")),
        (Route { set: vec![7, 8], ..route(BLOCK, &[11, 100]) }, Some("low")),
        (route(BLOCK, &[11, 101]), Some("medium")),
        (route("2a00:1::/32", &[11, 100]), Some("medium")),
    ];
    for (route, severity) in cases {
        let run = folder.audit(&Mrt::default().table(T, [route.clone()]), "--rpki roas.json");
        let expected =
            severity.map(|it| format!("{it} rpki-invalid {} AS{}", route.prefix, route.path[1]));
        assert_eq!(run.briefs(), Vec::from_iter(expected));
    }
}

fn rpki_clears_a_new_origin_and_confirms_a_false_one() {
    let folder = Folder::new().with("roas.json", PAYLOADS);
    let mrt = internet().updates(T + 60, [route(PART, &[11, 60, 101])]);
    folder.audit(&mrt, "--rpki roas.json").assert_quiet(9);
    // One peer and no table would make this medium.
    let mrt = Mrt::default().updates(T, [route(BLOCK, &[11, 100])]);
    let finding =
        folder.audit(&mrt.updates(T + 60, [route(PART, &[12, 666])]), "--rpki roas.json").only();
    assert_eq!(brief(&finding), "high more-specific 20.1.7.0/24 AS666");
    assert_eq!(finding["checks"], json!(["more-specific", "rpki-invalid"]));
}

fn only_what_the_registries_call_free_is_unallocated() {
    let arin = "2|arin|20200101|6|0|20200101|0\narin|*|ipv4|*|3|summary\n\
        arin|US|ipv4|20.0.0.0|768|20000101|allocated|x\narin||ipv4|20.0.3.0|256||reserved|\n\
        arin||ipv4|20.0.4.0|1024||available|\narin||ipv6|2600::|24||available|\n\
        arin|US|asn|1|20|20000101|assigned|x\narin||asn|21|2||available|\n";
    let folder = Folder::new().with("arin", arin);
    let routes = [
        route("20.0.0.0/22", &[11, 1]),
        route("20.0.5.0/24", &[11, 2]),
        route("2600:1::/32", &[11, 3]),
        route("30.0.0.0/16", &[11, 4]),
        route("20.0.2.0/24", &[11, 22]),
    ];
    let mrt = Mrt::default().table(T, routes);
    let mut expected = vec![
        "medium unallocated-prefix 20.0.5.0/24 AS2",
        "medium unallocated-prefix 2600:1::/32 AS3",
        "medium unallocated-as 20.0.2.0/24 AS22",
    ];
    assert_eq!(folder.audit(&mrt, "--delegated arin").briefs(), expected);

    let others = ["afrinic", "apnic", "lacnic", "ripencc"];
    folder
        .write("others", others.map(|it| format!("{it}|ZZ|asn|99|1|20000101|assigned\n")).concat());
    expected.insert(2, "medium unallocated-prefix 30.0.0.0/16 AS4");
    assert_eq!(folder.audit(&mrt, "--delegated arin --delegated others").briefs(), expected);
}

fn the_own_list_is_read_however_it_was_saved() {
    let routes =
        [route(BLOCK, &[11, 100]), route("20.1.1.0/24", &[11, 101]), route(PART, &[11, 666])];
    let utf16 = "\u{feff}20.1.0.0/16\t100\t101\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    let lists = [
        b"# ours\n20.1.0.0/16 AS100 as101  # and a customer\n".to_vec(),
        "\u{feff}Prefix;Origin\r\n\"20.1.0.0/16\";\"AS 100\"\r\n;\r\n101;20.1.0.0/16".into(),
        utf16.collect(),
    ];
    for list in lists {
        let run = Folder::new()
            .with("own", list)
            .audit(&Mrt::default().table(T, routes.clone()), "--own own");
        assert_eq!(run.briefs(), ["high own-prefix 20.1.7.0/24 AS666"]);
    }
}

fn bad_knowledge_is_refused_with_its_place() {
    let cases = [
        ("own", "20.1.0.0/16 100\n20.2.0.1/16 100", "line 2: 20.2.0.1/16 has host bits"),
        ("own", "20.1.0.0/16", "line 1: 20.1.0.0/16 has no origin"),
        ("own", "20.1.0.0/16 1.10", "`1.10` is not an AS number"),
        ("own", "20.1.0.0/16,\"36,561\"", "`36,561` is not an AS number"),
        ("own", "# nothing\n", "no prefixes"),
        ("rpki", "ASN,IP Prefix", "not a validator's JSON export"),
        ("rpki", r#"{"roas":[]}"#, "is empty"),
        ("rpki", r#"{"roas":[{"asn":1,"prefix":"20.0.0.0/16","maxLength":8}]}"#, "payload 1"),
        ("delegated", "arin|US|ipv4|20.0.0|256|0|allocated", "line 1"),
        ("delegated", "2|arin|0|2|0|0|0\narin|US|asn|1|1|0|assigned", "cut short"),
    ];
    for (option, content, message) in cases {
        let folder = Folder::new().with("data.mrt", internet().0).with("typed.txt", content);
        let run = folder.run(&format!("data.mrt --{option} typed.txt"));
        run.assert_refused(message);
        run.assert_refused("typed.txt");
    }
}
