//! Any Rocketfuel, GML or GraphML text is refused with a line, or gives a sound network.

#![no_main]

use fatih_plan::Network;

libfuzzer_sys::fuzz_target!(|text: &str| {
    match Network::parse(text) {
        Ok(network) => {
            let routers = network.names().len();
            assert!(network.pairs().all(|(a, b)| a != b && a.max(b) < routers));
            _ = network.database();
        }
        Err(error) => assert!((1..=text.len() + 1).contains(&error.line), "{error}"),
    }
});
