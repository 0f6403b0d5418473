//! fatih-audit
