//! The advertisements that a router leaves behind in an area when it moves to another.
//!
//! It has no neighbour there any more through which to withdraw them, so they stay for an hour.

use std::collections::BTreeSet;

use super::reach::reached;
use crate::types::{Area, RouterId, Scope, Statement};

/// The authors in an area that say that they have moved. That is believed only of those to which
/// no other router there has a link, so that the IGP sends them nothing.
pub(super) fn departed<'a>(
    scope: Scope,
    area: &Area,
    statement: impl Fn(RouterId) -> Option<&'a Statement>,
) -> BTreeSet<RouterId> {
    let has_moved = |&router: &RouterId| {
        let scopes = statement(router).map_or(&[][..], |statement| &statement.scopes);
        !scopes.contains(&scope) && scopes.iter().any(|other| other.family == scope.family)
    };
    let authors = area.adverts().chunk_by(|a, b| a.author == b.author).map(|own| own[0].author);
    let gone = BTreeSet::from_iter(authors.filter(has_moved));
    if scope.area.is_none() || gone.is_empty() {
        return BTreeSet::new();
    }
    &gone - &reached(area, |router| !gone.contains(&router))
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::{
        testing::id,
        types::{Advert, Claim, Family},
    };

    /// Routers 3 and 4 say that they have left the area with these one-way links.
    fn believed(links: &[(u8, u8)]) -> BTreeSet<RouterId> {
        let scope = |area: u32| Scope { family: Family::Ipv4, area: Some(Ipv4Addr::from(area)) };
        let [stays, moved] =
            [0, 1].map(|area| Statement { scopes: vec![scope(area)], ..Statement::default() });
        let link =
            |&(from, to)| Advert { author: id(from), claim: Claim::Link { to: id(to), cost: 1 } };
        let area = Area::new(false, links.iter().map(link).collect());
        departed(scope(0), &area, |router| Some(if router < id(3) { &stays } else { &moved }))
    }

    #[test]
    fn routers_to_which_nobody_has_a_link_are_believed_to_have_left() {
        assert_eq!(believed(&[(1, 2), (2, 1), (3, 2), (3, 4), (4, 3)]), [id(3), id(4)].into());
    }

    #[test]
    fn a_router_that_still_gets_traffic_cannot_talk_its_way_out_of_an_area() {
        assert_eq!(believed(&[(1, 2), (2, 1), (2, 3), (3, 2), (3, 4), (4, 3)]), [].into());
    }
}
