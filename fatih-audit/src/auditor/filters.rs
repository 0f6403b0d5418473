//! Tells the path filters what is announced.

use ipnet::IpNet;

use super::Auditor;
use crate::model::PathId;

impl Auditor {
    /// To be called after each announcement, even one that changes nothing.
    pub(super) fn heard_for_filter(&mut self, prefix: IpNet, id: PathId, tabled: bool) {
        let Self { model, filters, parameters, .. } = self;
        let Some(filter) = filters.get_mut(&prefix) else { return };
        let pattern = model.paths.get(id).into();
        if tabled {
            filter.confirm(model.now, &pattern, parameters, |hops| model.verifies(prefix, hops));
        }
        self.update_filter(prefix);
    }

    /// To be called when routes may have changed unseen.
    pub(super) fn update_filters(&mut self) {
        let protected: Vec<_> = self.filters.keys().copied().collect();
        protected.into_iter().for_each(|prefix| self.update_filter(prefix));
    }

    pub(super) fn update_filter(&mut self, prefix: IpNet) {
        let model = &self.model;
        let Some(filter) = self.filters.get_mut(&prefix) else { return };
        let Some(slot) = model.prefixes.find(prefix) else { return };
        let routes =
            model.routes(&model.prefixes[slot]).filter(|(route, _)| route.origin.is_some());
        filter.observe(routes.map(|(route, path)| {
            let lost = model.peers.view(route.session).lost;
            (path.into(), route.since >= model.unbroken_since && !lost)
        }));
    }
}
