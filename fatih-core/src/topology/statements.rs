//! Every agent's statement, and how far it is believed.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use crate::types::{Addendum, Database, Exemption, Mtu, Reference, RouterId, Statement, Time};

#[derive(Default)]
pub(super) struct Statements {
    /// What this router has to state, once that is known.
    draft: Option<Statement>,
    addendum: Addendum,
    /// The addendum that this run last flooded.
    added: Option<Addendum>,
    /// As flooded, this router's own included.
    held: BTreeMap<RouterId, Arc<Statement>>,
    /// When each router was last without the IGP.
    unrouted: BTreeMap<RouterId, Time>,
}

impl Statements {
    pub fn draft(&mut self, statement: Statement) {
        self.draft = Some(statement);
    }

    pub fn draft_addendum(&mut self, addendum: Addendum) {
        self.addendum = addendum.truncated();
    }

    /// This router's statement, with its areas and the state of its IGP, unless that is flooded.
    pub fn unpublished(
        &mut self,
        me: RouterId,
        own: &Database,
        routed: bool,
    ) -> Option<(Statement, Addendum)> {
        if own.is_empty() {
            return None;
        }
        let draft = self.draft.as_mut()?;
        draft.unrouted = !routed;
        if !draft.scopes.iter().eq(own.keys()) {
            draft.scopes = own.keys().copied().collect();
        }
        let same = self.held.get(&me).is_some_and(|held| **held == *draft)
            && self.added.as_ref() == Some(&self.addendum);
        (!same).then(|| (draft.clone(), self.added.insert(self.addendum.clone()).clone()))
    }

    pub fn own_addendum(&self) -> &Addendum {
        &self.addendum
    }

    pub fn replace(&mut self, author: RouterId, new: &Statement) {
        self.held.insert(author, Arc::new(new.clone()));
    }

    pub fn remove(&mut self, author: RouterId) {
        self.held.remove(&author);
    }

    pub fn note_unrouted(&mut self, now: Time) {
        let unrouted = self.held.iter().filter(|(_, statement)| statement.unrouted);
        self.unrouted.extend(unrouted.map(|(&router, _)| (router, now)));
    }

    pub fn unrouted(&self, router: RouterId, since: Time) -> bool {
        self.unrouted.get(&router).is_some_and(|&then| then > since)
    }

    pub fn of(&self, router: RouterId) -> Option<&Statement> {
        self.held.get(&router).map(|statement| &**statement)
    }

    pub fn iter(&self) -> impl Iterator<Item = (RouterId, &Statement)> {
        self.held.iter().map(|(&router, statement)| (router, &**statement))
    }

    /// What the routing is to follow: all but the `refused`, or unless `trusted` hardly anything.
    pub fn believed(
        &self,
        trusted: bool,
        refused: &BTreeSet<Reference>,
    ) -> BTreeMap<RouterId, Arc<Statement>> {
        let doubted: BTreeSet<_> = refused.iter().map(|reference| reference.router).collect();
        let believed = |(&router, statement): (&RouterId, &Arc<Statement>)| {
            if trusted && !doubted.contains(&router) {
                return (router, statement.clone());
            }
            let stays =
                |exemption: Exemption| trusted && !refused.contains(&exemption.reference(router));
            let mut statement = Statement::clone(statement);
            statement.overrides.retain(|route| stays(Exemption::Route(route.clone())));
            statement.filters.retain(|filter| stays(Exemption::Filter(filter.clone())));
            for mtu in statement.mtus.iter_mut().filter(|mtu| !stays(Exemption::Mtu(**mtu))) {
                // The link is then only as narrow as both of its ends say.
                let other = self.of(mtu.neighbour).and_then(|stated| stated.mtu(router));
                mtu.least = mtu.least.max(other.map_or(Mtu::USUAL, |other| other.least));
                // Agents of wire version 1 leave this as it is when they trust nobody.
                if let Some(other) = other
                    && trusted
                {
                    mtu.most = mtu.most.min(other.most);
                }
            }
            (router, Arc::new(statement))
        };
        self.held.iter().map(believed).collect()
    }
}
