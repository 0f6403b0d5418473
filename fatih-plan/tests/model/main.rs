//! The route model and the planner of `fatih-core`, on which every estimate and verdict rests.

mod bundles;
mod domain;
mod routes;
