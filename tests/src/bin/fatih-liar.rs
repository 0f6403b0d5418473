//! A real agent that lies, for the lab's tests. `FATIH_LIE` names a `fatih_sim::Lie`.

use std::process::ExitCode;

use fatih_agent::Interposer;
use fatih_core::{node::Action, time::Time};
use fatih_sim::{Liar, Lie};

struct Lying(Liar);

impl Interposer for Lying {
    fn actions(&mut self, now: Time, actions: Vec<Action>) -> Vec<Action> {
        self.0.rewrite(now, actions)
    }
}

fn main() -> ExitCode {
    let Some(lie) = std::env::var("FATIH_LIE").ok().and_then(|name| Lie::named(&name)) else {
        eprintln!("FATIH_LIE must be one of {:?}", Lie::ALL);
        return ExitCode::from(2);
    };
    fatih_agent::main(Some(Box::new(Lying(Liar::new(lie, 0)))))
}
