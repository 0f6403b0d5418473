//! fatih-text
