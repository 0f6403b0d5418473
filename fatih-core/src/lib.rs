//! fatih-core
