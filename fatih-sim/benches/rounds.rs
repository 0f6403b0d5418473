//! What the rounds cost the router of Sprintlink that has the most peers.

use std::{env, error::Error, path::Path, sync::Arc};

use fatih_core::{
    routing::{Routing, World},
    segment::Plan,
    settings::Settings,
};
use fatih_plan::Network;
use fatih_sim::{Scenario, meter};

const K: u8 = 2;

fn main() -> Result<(), Box<dyn Error>> {
    let Some(data) =
        env::var_os("FATIH_DATA").filter(|_| env::args().any(|word| word == "--bench"))
    else {
        println!("skipped: rounds on Sprintlink, which need `cargo bench` and FATIH_DATA");
        return Ok(());
    };
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(data);
    let network = Network::read(folder.join("topologies/sprintlink.intra"))?;
    let all = 0..network.names().len();
    let agents = all.clone().map(Network::id).collect();
    let routing =
        Arc::new(Routing::new(World { database: network.database(), agents, ..World::default() })?);
    let size = |router| {
        let plan = Plan::new(routing.clone(), Network::id(router), K)?;
        Ok((plan.peers(Network::id(router)).len(), plan.duties.len(), router))
    };
    let sizes = all.clone().map(size).collect::<Result<Vec<_>, Box<dyn Error>>>()?;
    let (peers, bundles, busiest) = sizes.into_iter().max().ok_or("the map is empty")?;

    let mut settings = Settings::default();
    settings.k = K;
    let flows = all.flat_map(|other| [(busiest, other), (other, busiest)]).collect();
    let scenario = Scenario {
        seed: 1,
        settings,
        faulty: Default::default(),
        flows,
        recosted: None,
        flapping: false,
        seconds: 9,
    };
    let mut seconds = meter(&network, &scenario, busiest).split_off(4);
    seconds.sort_by_key(|second| second.protocol + second.signatures);
    let median = seconds[seconds.len() / 2];
    println!(
        "{}, with {peers} peers and {bundles} bundles at k = {K}; a round takes {:.1?} in the protocol, and {:.1?} to sign and check {} frames",
        network.names()[busiest],
        median.protocol,
        median.signatures,
        median.frames
    );
    Ok(())
}
