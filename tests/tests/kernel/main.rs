//! The kernel programs against a plain reference, on this kernel and on Debian 12's.
//!
//! Started with `--guest` as its argument, this program is the test inside the virtual machine.

/// Lists a module's tests. One that is left out is reported as dead code.
macro_rules! tests {
    ($($test:ident),* $(,)?) => {
        pub fn tests() -> Vec<libtest_mimic::Trial> {
            let module = module_path!().trim_start_matches("kernel::");
            vec![$(libtest_mimic::Trial::test(format!("{module}::{}", stringify!($test)), || {
                $test().map_err(|error| format!("{error:#}").into())
            })),*]
        }
    };
}

mod captures;
mod checksums;
mod counters;
mod fitness;
mod generated;
mod guest;
mod left_out;
mod linux_6_1;
mod packets;
mod pair;
mod reference;
mod sums;
mod tunnels;

use std::{env, process::ExitCode};

fn main() -> ExitCode {
    if env::args().nth(1).is_some_and(|argument| argument == guest::ARGUMENT) {
        return guest::main();
    }
    let no_data = env::var_os("FATIH_DATA").is_none();
    let captures = captures::tests().into_iter().map(|test| test.with_ignored_flag(no_data));
    let tests = linux_6_1::tests()
        .into_iter()
        .chain(generated::tests())
        .chain(fitness::tests())
        .chain(checksums::tests())
        .chain(pair::tests())
        .chain(tunnels::tests())
        .chain(counters::tests())
        .chain(left_out::tests())
        .chain(captures)
        .collect();
    libtest_mimic::run(&libtest_mimic::Arguments::from_args(), tests).exit_code()
}
