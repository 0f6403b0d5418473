//! Maps in each format, sound and broken.

use fastrand::Rng;
use fatih_plan::{Link, Network};

/// A random network in Rocketfuel's format, GML and GraphML, and its links with their costs.
fn maps(seed: u64) -> ([String; 3], Vec<(usize, usize, u16)>) {
    let mut random = Rng::with_seed(seed);
    let routers = random.usize(2..12);
    let links: Vec<_> = (1..routers).map(|b| (random.usize(..b), b, random.u16(1..))).collect();
    let mut plain = String::from("# a map\n\n");
    let mut gml = String::from("Creator \"a [ b\"\ngraph [\n");
    let mut xml = String::from(
        "<?xml version='1.0' encoding='UTF-16'?>\n<graphml>\n\
         <key id='w' for='edge' attr.name='weight'/><key id='l' attr.name='label'/>\n<graph>\n",
    );
    for n in 0..routers {
        gml += &format!("node [ id {n} label \"Z&#252;&amp;{n}\" graphics [ id 0 ] ]\n");
        xml += &format!("<node id='n{n}'><data key='l'>Zü&amp;{n}</data></node>\n");
    }
    for (a, b, w) in &links {
        plain += &format!("Zü&{a}\tZü&{b}  {w}\n");
        gml += &format!("edge[source {a} target {b} weight {w}.0]\n");
        xml += &format!("<edge source='n{a}' target='n{b}'><data key='w'> {w} </data></edge>\n");
    }
    ([plain, gml + "]", xml + "</graph></graphml>"], links)
}

#[test]
fn every_format_gives_the_network_that_was_written() {
    for seed in 0..200 {
        let (texts, links) = maps(seed);
        let [plain, gml, xml] = texts.map(|text| Network::parse(&text).unwrap());
        assert_eq!((&plain, &gml), (&gml, &xml), "seed {seed}");
        assert_eq!((plain.pairs().count(), &*plain.names()[1]), (links.len(), "Zü&1"));
        for (a, b, cost) in links {
            assert!(plain.links(a).contains(&Link { to: b, cost }));
            assert!(plain.links(b).contains(&Link { to: a, cost }));
        }
    }
}

#[test]
fn a_damaged_map_gives_a_sound_network_or_an_error_on_one_of_its_lines() {
    let (mut read, mut refused) = (0, 0);
    for seed in 0..3000 {
        let mut random = Rng::with_seed(seed);
        for text in maps(seed).0 {
            let mut text: Vec<_> = text.chars().collect();
            let at = random.usize(..text.len());
            match random.u8(..3) {
                0 => text.truncate(at),
                1 => _ = text.remove(at),
                _ => text[at] = random.choice(Vec::from_iter("[]<>\"'&#-0e\n é".chars())).unwrap(),
            }
            let text = String::from_iter(text);
            match Network::parse(&text) {
                Ok(network) => {
                    read += 1;
                    let back = |(a, b)| network.links(b).iter().any(|l| l.to == a && l.cost > 0);
                    assert!(network.pairs().all(back), "seed {seed}");
                }
                Err(error) => {
                    refused += 1;
                    assert!((1..=text.split('\n').count()).contains(&error.line), "seed {seed}");
                }
            }
        }
    }
    assert!(read > 1000 && refused > 1000, "{read} read, {refused} refused");
}

#[test]
fn errors_name_their_line_and_cause() {
    let crowd: String = (0..2048).map(|router| format!("hub {router} 1\n")).collect();
    let deep = format!("<graphml>\n{}", "<a>".repeat(100_000));
    let cases = [
        ("", 1, "without a link"),
        ("\n{\"nodes\":[]}", 2, "GML, GraphML or Rocketfuel"),
        ("a b 1\nNew York b 1", 2, "no spaces"),
        ("a b 1\nb c 2,5", 2, "`2,5` is not a weight"),
        ("a b 0", 1, "positive"),
        ("a b NaN", 1, "not a weight"),
        (&crowd, 2048, "at most 2048"),
        ("graph [\nnode [ id 1 ]\nnode [ id 1 ] ]", 3, "a second node"),
        ("graph [ node [ id 1 ]\nedge [ source 1 target 2 ] ]", 2, "no node has the id `2`"),
        ("graph [\nnode [ id 1\nnode [ id 2 ] ]", 2, "lacks its `]`"),
        ("graph [\nnode [ label \"a ] ]", 2, "closing quote"),
        ("graph [\nedge [ source 1 ] ]", 2, "no `target`"),
        ("graph [ ]\ngraph [ ]", 2, "a second graph"),
        (
            "graph [ node [ id 1 ]\nedge [ source 1 target 1 cost 1 ]\nedge [ source 1 target 1 ] ]",
            3,
            "no weight",
        ),
        ("\n<html/>", 2, "not GraphML"),
        ("<graphml>\n<graph>\n</graphml>", 3, "broken XML"),
        ("<graphml><graph>\n<node/></graph></graphml>", 2, "no `id`"),
        (&deep, 2, "too deeply"),
    ];
    for (text, line, cause) in cases {
        let error = Network::parse(text).unwrap_err();
        assert!(error.line == line && error.message.contains(cause), "{cause}: {error}");
    }
}

#[test]
fn weights_keep_their_ratios_and_directions_and_the_cheapest_parallel_link_counts() {
    let costs = |text| {
        let network = Network::parse(text).unwrap();
        [0, 1].map(|router| network.links(router)[0].cost)
    };
    assert_eq!(costs("a b 2.5\nb a 4\na b 7\na a 1"), [25, 40]);
    assert_eq!(costs("a b 1e6\nb a 3e6"), [10_000, 30_000]);
    assert_eq!(costs("a b 0.000001\nb a 70001"), [1, 65_535]);
    let gml = "graph [ directed 1 node [ id 0 ] node [ id 1 ]
        edge [ source 0 target 1 metric 3 ] edge [ source 1 target 0 metric 8 ] ]";
    assert_eq!(costs(gml), [3, 8]);
    let xml = "<graphml><key id='cost' for='edge'><default>6</default></key>
        <graph edgedefault='directed'><node id='a'/><node id='b'/><edge source='a' target='b'/>
        <edge source='b' target='a'><data key='cost'>9</data></edge></graph></graphml>";
    assert_eq!(costs(xml), [6, 9]);
}

#[test]
fn a_rocketfuel_router_map_is_read_without_its_foreign_routers() {
    let text = "1 @Here + bb (2) &1 -> <2> <3> {-9} =a r0\n2 @There (1) -> <1> =b r1\n-9 =c r1";
    let network = Network::parse(text).unwrap();
    assert_eq!(network.names(), ["1", "2", "3"]);
    assert_eq!(network.pairs().collect::<Vec<_>>(), [(0, 1), (0, 2)]);
}

#[test]
fn repeated_labels_are_told_apart() {
    let text = r#"graph [ node [ id 4 label "A" ] node [ id 5 label "A" ] node [ id 6 ]
        edge [ source 4 target 5 ] ]"#;
    assert_eq!(Network::parse(text).unwrap().names(), ["A#4", "A#5", "6"]);
}
