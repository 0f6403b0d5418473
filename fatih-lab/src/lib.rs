//! fatih-lab
