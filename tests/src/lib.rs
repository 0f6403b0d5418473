//! fatih-tests
