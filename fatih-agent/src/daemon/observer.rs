//! Keeps the kernel's hooks and table in step with the plan and the interfaces, and reads them.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::BuildHasher,
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use fatih_common::{
    slot::{COVERAGES, Load},
    table,
};
use fatih_core::{
    identity::RouterId, node::Node, round::LinkState, segment::Plan, time::Time, topology::Filter,
};
use rustc_hash::FxBuildHasher;

use crate::{
    capture::{Addresses, Capture, Exempt, Hooks, Ingress, LeftOut, Port},
    config::Config,
    kernel::Netlink,
    report::{Interface, Namer},
    survey::Surroundings,
};

const LOAD_INTERVAL: Duration = Duration::from_millis(10);
const STRAY_INTERVAL: Duration = Duration::from_millis(100);

pub struct Observer {
    pub capture: Capture,
    /// The debugging trace, if it is on, until its thread takes it.
    pub left_out: Option<LeftOut>,
    hooks: Hooks,
    surroundings: Arc<Surroundings>,
    ports: Vec<Port>,
    addresses: Vec<Addresses>,
    plan: (Arc<Plan>, Vec<Option<u16>>),
    /// Why the plan is not in the kernel, if it is not.
    pub unclassified: Option<String>,
    /// Why offloaded checksums cannot be told from spoilt ones, if they cannot. This router's
    /// marks of bad checksums must then not be compared with another's.
    pub blind_to_offloads: Option<String>,
    /// The neighbours that the node has been told of.
    told: BTreeSet<RouterId>,
    loads_read: Time,
    strays_read: Time,
    /// The coverage counters when the agent became ready.
    baseline: Option<[u64; COVERAGES]>,
    /// What was exempt by then.
    exempt_before: Exempt,
}

impl Observer {
    pub fn new(config: &Config) -> Result<Self> {
        Netlink::open()?.interfaces()?.values().for_each(|interface| Hooks::clean(&interface.name));
        let ring_bytes = config.detect.ring_kib << 10;
        let (capture, left_out) = if config.detect.trace_left_out {
            Capture::load_traced(ring_bytes).map(|(capture, left_out)| (capture, Some(left_out)))?
        } else {
            (Capture::load(ring_bytes)?, None)
        };
        let blind_to_offloads = capture
            .blind_to_offloads()
            .map(|why| format!("spoilt checksums can pass for offloaded ones: {why}"))
            .inspect(|problem| tracing::warn!("{problem}"));
        Ok(Self {
            capture,
            blind_to_offloads,
            left_out,
            hooks: Hooks::new(config.detect.hook),
            surroundings: Arc::default(),
            ports: Vec::new(),
            addresses: Vec::new(),
            plan: Default::default(),
            unclassified: None,
            told: Default::default(),
            loads_read: Time(0),
            strays_read: Time(0),
            baseline: None,
            exempt_before: Exempt::default(),
        })
    }

    /// Follows the interfaces, and gives what newly failed.
    pub fn survey(
        &mut self,
        now: Time,
        surroundings: Arc<Surroundings>,
        node: &mut Node,
    ) -> Result<Vec<anyhow::Error>> {
        let interfaces: BTreeMap<_, _> = surroundings
            .0
            .iter()
            .map(|(&index, attachment)| (index, &attachment.interface))
            .collect();
        let mut failures = self.hooks.keep(&mut self.capture, &interfaces);
        self.surroundings = surroundings;
        let addresses = self.addresses();
        if addresses != self.addresses {
            self.capture.receive_at(&addresses)?;
            self.addresses = addresses;
        }
        let ports = self.ports();
        if ports != self.ports {
            self.ports = ports;
            failures.extend(self.classify(now, self.plan.clone(), node)?);
        }
        self.tell_links(now, node);
        node.handle_survey(now);
        Ok(failures)
    }

    fn addresses(&self) -> Vec<Addresses> {
        let addresses = |(&index, attachment): (&u32, &crate::survey::Attachment)| {
            let ((_, load), interface) = (self.hooks.get(index)?, &attachment.interface);
            Some(Addresses::new(load, interface.mac, interface.upper_macs.clone()))
        };
        self.surroundings.0.iter().filter_map(addresses).collect()
    }

    fn ports(&self) -> Vec<Port> {
        let port = |(&ifindex, attachment): (&u32, &crate::survey::Attachment)| {
            let (ingress, load) = self.hooks.get(ifindex)?;
            let flags = [
                (attachment.shared, table::Port::SHARED),
                (!attachment.interface.ethernet, table::Port::RAW_IP),
                (attachment.interface.trunk, table::Port::TRUNK),
                (ingress == Ingress::Generic, table::Port::GENERIC),
                (ingress == Ingress::Veth, table::Port::VETH),
            ];
            let mac = |neighbour: &crate::survey::Neighbour| {
                if attachment.shared { neighbour.mac } else { Some([0; 6]) }
            };
            let neighbours = attachment
                .neighbours
                .iter()
                .filter_map(|(&router, neighbour)| Some((router, mac(neighbour)?)));
            let flags = flags.iter().filter(|flag| flag.0).map(|flag| flag.1).sum();
            Some(Port {
                ifindex,
                mtu: attachment.interface.mtu,
                load,
                flags,
                neighbours: neighbours.collect(),
            })
        };
        self.surroundings.0.iter().filter_map(port).collect()
    }

    fn tell_links(&mut self, now: Time, node: &mut Node) {
        let routers = self.surroundings.routers();
        for &router in routers.union(&self.told) {
            let mut state =
                LinkState { watched: self.unclassified.is_none(), ..LinkState::default() };
            let mut shape = Vec::new();
            for (index, attachment, neighbour) in self.surroundings.towards(router) {
                let interface = &attachment.interface;
                state.dropped_out += interface.dropped_out;
                state.dropped_in += interface.dropped_in;
                state.backlog += interface.backlog;
                if interface.up && neighbour.present {
                    let hook = self.hooks.get(index);
                    state.watched &=
                        hook.is_some() && (!attachment.shared || neighbour.mac.is_some());
                    shape.push((
                        index,
                        interface.carrier_changes,
                        interface.lossy_swaps,
                        interface.mtu,
                        // Until the programs learn of a new address, they miss its frames.
                        (interface.mac, &interface.upper_macs),
                        neighbour.mac,
                        (hook, self.hooks.moves(index)),
                    ));
                }
            }
            state.watched &= !shape.is_empty();
            state.shape = FxBuildHasher.hash_one(shape);
            node.handle_link(now, router, state);
        }
        self.told = routers;
    }

    /// Puts a plan in the kernel. If it does not fit, nothing is watched, and the error is given once.
    pub fn classify(
        &mut self,
        now: Time,
        plan: (Arc<Plan>, Vec<Option<u16>>),
        node: &mut Node,
    ) -> Result<Option<anyhow::Error>> {
        self.read_strays(now, node)?;
        self.plan = plan;
        let failure = self.capture.classify(&self.plan.0, &self.plan.1, &self.ports).err();
        if failure.is_some() {
            self.capture.classify(&Plan::default(), &[], &[])?;
        }
        let before = std::mem::replace(
            &mut self.unclassified,
            failure.as_ref().map(|failure| format!("{failure:#}")),
        );
        self.tell_links(now, node);
        Ok(if before.is_none() { failure } else { None })
    }

    /// Hands the node all that the kernel has for it.
    pub fn read(&mut self, now: Time, node: &mut Node) -> Result<()> {
        self.capture.drain_sightings(|sighting| node.handle_sighting(sighting));
        if now - self.loads_read >= LOAD_INTERVAL {
            self.loads_read = now;
            let mut loads = BTreeMap::<RouterId, Load>::new();
            // Draining took time, and the loads are of this moment.
            let now = super::clock();
            for port in &self.ports {
                let load = self.capture.inbound(port.load)?;
                for (router, _) in &port.neighbours {
                    let sum = loads.entry(*router).or_default();
                    *sum =
                        Load { packets: sum.packets + load.packets, bytes: sum.bytes + load.bytes };
                }
            }
            loads.into_iter().for_each(|(router, load)| node.handle_load(now, router, load));
        }
        if now - self.strays_read >= STRAY_INTERVAL {
            self.read_strays(now, node)?;
        }
        Ok(())
    }

    fn read_strays(&mut self, now: Time, node: &mut Node) -> Result<()> {
        self.strays_read = now;
        self.capture
            .strays()?
            .into_iter()
            .for_each(|class| node.handle_stray(now, &self.plan.0, class));
        Ok(())
    }

    /// Counts coverage from now on: what was sent while keys were being exchanged says nothing.
    pub fn become_ready(&mut self) -> Result<()> {
        self.baseline = Some(self.capture.coverage()?);
        self.exempt_before = self.capture.exempt()?;
        Ok(())
    }

    pub fn plan(&self) -> &Plan {
        &self.plan.0
    }

    pub fn is_ready(&self) -> bool {
        self.baseline.is_some()
    }

    pub fn coverage(&self) -> Result<[u64; COVERAGES]> {
        let (now, baseline) = (self.capture.coverage()?, self.baseline.unwrap_or_default());
        Ok(std::array::from_fn(|reason| now[reason] - baseline[reason]))
    }

    /// The packets that [`Observer::coverage`] has as declared, by the filter that matched.
    pub fn filtered(&self) -> Result<BTreeMap<Filter, u64>> {
        Ok(since(self.capture.exempt()?.filtered, &self.exempt_before.filtered))
    }

    /// The packets that it has as too big, by the neighbour that they went to.
    pub fn too_big(&self) -> Result<BTreeMap<RouterId, u64>> {
        Ok(since(self.capture.exempt()?.too_big, &self.exempt_before.too_big))
    }

    /// The interfaces whose arriving packets are seen at XDP alone.
    pub fn at_xdp(&self) -> BTreeSet<u32> {
        let is_native = |&index: &u32| {
            matches!(self.hooks.get(index), Some((Ingress::Native | Ingress::Veth, _)))
        };
        self.surroundings.0.keys().copied().filter(is_native).collect()
    }

    /// Says of each interface that has no hook why that is.
    pub fn unhooked(&self) -> impl Iterator<Item = String> {
        self.surroundings.0.iter().filter_map(|(&index, attachment)| {
            let (name, cause) = (&attachment.interface.name, self.hooks.failure(index)?);
            Some(format!("no hook could be attached to {name}: {cause}"))
        })
    }

    pub fn interfaces(&self, name: Namer) -> Vec<Interface> {
        let interface = |(&index, attachment): (&u32, &crate::survey::Attachment)| Interface {
            name: attachment.interface.name.clone(),
            hook: self.hooks.get(index).map(|(ingress, _)| ingress.name().into()),
            neighbours: attachment.neighbours.keys().map(|&router| name(router)).collect(),
        };
        self.surroundings.0.iter().map(interface).collect()
    }
}

/// The counts that have grown, and by how much.
fn since<K: Ord>(mut now: BTreeMap<K, u64>, before: &BTreeMap<K, u64>) -> BTreeMap<K, u64> {
    now.retain(|key, count| {
        *count = count.saturating_sub(before.get(key).copied().unwrap_or(0));
        *count != 0
    });
    now
}
