//! The withdrawal and change assertions: a path through a neighbour must agree with what that
//! neighbour says itself. Export policy and traffic engineering break both, so they are low.

use ipnet::IpNet;

use super::{Alarm, CONVERGENCE, Subject};
use crate::{
    finding::{Kind, Severity},
    model::{Asn, Destination, Model, Origins, Route, sorted},
};

/// Raises the contradictions that have outlasted convergence.
pub(crate) fn check(
    model: &Model,
    prefix: IpNet,
    destination: &Destination,
    alarms: &mut Vec<Alarm>,
) {
    if destination.routes.len() < 2 || destination.routes.iter().all(|route| route.tabled) {
        return;
    }
    let old = |route: &Route| model.now.since(route.since) >= CONVERGENCE;
    let mut neighbours: Origins =
        sorted(destination.routes.iter().filter_map(|route| speaker(model, route)));
    for (route, path) in model.routes(destination).filter(|(route, _)| old(route)) {
        for &neighbour in path.hops().iter().skip(1) {
            let Ok(place) = neighbours.binary_search(&neighbour) else { continue };
            let Some(own) =
                contradiction(model, destination, route, neighbour).filter(|it| old(it))
            else {
                continue;
            };
            let (kind, says) = match own.withdrawn {
                true => (Kind::WithdrawalAssertion, "has withdrawn its route".into()),
                false => {
                    (Kind::ChangeAssertion, format!("announces {}", model.paths.get(own.path)))
                }
            };
            let reason =
                format!("The path {path} to {prefix} relies on AS{neighbour}, which {says}.");
            let subject = Subject::Contradicting(neighbour);
            alarms.push(Alarm::new(kind, Severity::Low, subject, neighbour, reason));
            neighbours.remove(place);
        }
    }
}

/// The neighbour's own route or withdrawal that makes `route` infeasible. An AS with several
/// sessions or paths is several logical ASes, and it is enough that one of them agrees.
pub(crate) fn contradiction<'a>(
    model: &Model,
    destination: &'a Destination,
    route: &Route,
    neighbour: Asn,
) -> Option<&'a Route> {
    let hops = model.paths.get(route.path).hops();
    let rest = &hops[hops.iter().position(|asn| *asn == neighbour).filter(|&place| place > 0)?..];
    let mut latest = None::<&Route>;
    for own in destination.routes.iter().filter(|own| speaker(model, own) == Some(neighbour)) {
        if !own.withdrawn && model.paths.get(own.path).hops() == rest {
            return None;
        }
        latest = latest.filter(|latest| latest.since > own.since).or(Some(own));
    }
    // The assertions are about updates, and after a gap in the data either may be out of date.
    latest.filter(|own| {
        !(own.tabled && route.tabled) && own.since.min(route.since) >= model.unbroken_since
    })
}

/// The neighbour whose own word the route is. An internal peer or a route server speaks for others.
fn speaker(model: &Model, route: &Route) -> Option<Asn> {
    route.speaks_for_itself.then(|| model.peers.session(route.session).asn)
}
