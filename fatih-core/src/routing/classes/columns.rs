//! A column is every router's hop for some addresses. Prefixes that are advertised differently
//! but routed alike share one, and so share a class.

use std::{hash::Hash, rc::Rc};

use rustc_hash::FxHashMap;

use super::{Hop, MAX_DESTINATIONS, Node, TooLarge};

/// Gives equal values the same number.
pub(super) struct Numbering<T> {
    numbers: FxHashMap<T, u32>,
    pub values: Vec<T>,
}

impl<T: Clone + Eq + Hash> Numbering<T> {
    pub fn starting_with(zero: T) -> Self {
        Self { numbers: FxHashMap::from_iter([(zero.clone(), 0)]), values: vec![zero] }
    }

    pub fn number(&mut self, value: T) -> u32 {
        *self.numbers.entry(value).or_insert_with_key(|value| {
            self.values.push(value.clone());
            self.values.len() as u32 - 1
        })
    }
}

pub(super) struct Columns {
    pub hops: Numbering<Hop>,
    columns: Numbering<Rc<[u32]>>,
    joined: FxHashMap<(u32, u32), u32>,
}

impl Columns {
    /// The number of the hop of a router that has no route.
    pub const NO_ROUTE: u32 = 0;

    pub fn new(routers: usize) -> Self {
        Self {
            hops: Numbering::starting_with(Hop::default()),
            columns: Numbering::starting_with(vec![Self::NO_ROUTE; routers].into()),
            joined: FxHashMap::default(),
        }
    }

    /// The number of a router's hop in a column.
    pub fn hop(&self, column: u32, node: Node) -> u32 {
        self.columns.values[column as usize][usize::from(node)]
    }

    /// The column in which each router has this route.
    pub fn of(&mut self, route: impl Fn(Node) -> Option<Hop>) -> Result<u32, TooLarge> {
        let nodes = 0..self.columns.values[0].len() as Node;
        let column = nodes.map(|node| self.hops.number(route(node).unwrap_or_default())).collect();
        self.number(column)
    }

    /// The column of a prefix inside another. Not every router knows every prefix.
    pub fn over(&mut self, inner: u32, outer: u32) -> Result<u32, TooLarge> {
        if let Some(&known) = self.joined.get(&(inner, outer)) {
            return Ok(known);
        }
        let [first, second] = [inner, outer].map(|at| &self.columns.values[at as usize]);
        let mut joined = inner;
        if first.contains(&Self::NO_ROUTE) {
            let either = |(&a, &b): (&u32, &u32)| if a == Self::NO_ROUTE { b } else { a };
            joined = self.number(first.iter().zip(&**second).map(either).collect())?;
        }
        self.joined.insert((inner, outer), joined);
        Ok(joined)
    }

    fn number(&mut self, column: Rc<[u32]>) -> Result<u32, TooLarge> {
        // A class usually takes one column, or one more to be joined from.
        if self.columns.values.len() > 2 * MAX_DESTINATIONS {
            return Err(TooLarge { what: "classes of destinations", limit: MAX_DESTINATIONS });
        }
        Ok(self.columns.number(column))
    }
}
