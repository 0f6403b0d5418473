//! The audit as operators meet it: a process with files, sockets, output and an exit status.
//!
//! This program is both. Started with `audit` as its first argument, it is the command.

/// Lists a module's tests. One that is left out is reported as dead code.
macro_rules! tests {
    ($($test:ident),* $(,)?) => {
        pub fn tests() -> Vec<libtest_mimic::Trial> {
            let module = module_path!().trim_start_matches("audit::");
            vec![$(libtest_mimic::Trial::test(format!("{module}::{}", stringify!($test)), || {
                $test();
                Ok(())
            })),*]
        }
    };
}

mod bmp;
mod command;
mod files;
mod hijacks;
mod knowledge;
mod lab;
mod papers;
mod public_data;
mod state;
mod support;
mod wire;

use std::process::ExitCode;

fn main() -> ExitCode {
    if let Some(status) = command::become_the_audit() {
        return status;
    }
    let modules = [bmp::tests, files::tests, hijacks::tests, knowledge::tests, lab::tests];
    let modules = modules.into_iter().chain([papers::tests, state::tests]);
    let no_data = std::env::var_os("FATIH_DATA").is_none();
    let public = public_data::tests().into_iter().map(|test| test.with_ignored_flag(no_data));
    let tests = modules.flat_map(|tests| tests()).chain(public).collect();
    libtest_mimic::run(&libtest_mimic::Arguments::from_args(), tests).exit_code()
}
