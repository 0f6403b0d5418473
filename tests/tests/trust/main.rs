//! What an agent refuses, what it survives, and the files that it must go on reading.

mod desk;
mod formats;
mod frr;
mod log;
mod peers;
mod roster;
mod starting;
