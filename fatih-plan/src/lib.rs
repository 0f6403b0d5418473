//! fatih-plan
