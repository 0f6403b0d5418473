//! fatih-sim
