//! fatih-agent
