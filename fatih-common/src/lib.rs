//! fatih-common
