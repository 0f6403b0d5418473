//! The later stages of a packet's way. They are exported, so that the verifier checks each once,
//! and not again for every path that leads there. Such functions take only the context and numbers.

use aya_ebpf::bindings::{__sk_buff, xdp_md};

use crate::{
    checksum, fingerprint,
    hook::{Stages, Tc, Xdp, opaque},
    observe, tunnel,
};

macro_rules! stage {
    ($exported:ident, $hook:expr, $context:ty, $module:ident::$name:ident($($number:ident),*) $result:expr) => {
        #[inline(always)]
        fn $name(self, $($number: u32),*) -> u32 {
            #[inline(never)]
            #[unsafe(no_mangle)]
            extern "C" fn $exported(context: *mut $context, $($number: u32),*) -> u32 {
                opaque($module::$name($hook(context), $($number),*).map_or(0, $result) as usize) as u32
            }
            $exported(self.0, $($number),*)
        }
    };
}

macro_rules! stages {
    ($type:ty, $hook:expr, $context:ty, $parse:ident, $tally:ident, $record:ident, $check:ident, $choose:ident, $open:ident, $seal:ident) => {
        impl Stages for $type {
            stage!($parse, $hook, $context, observe::parse(table, run) | slots | slots);
            stage!($tally, $hook, $context, observe::tally(table, slots) | () | 0);
            stage!($record, $hook, $context, fingerprint::record(slot) | () | 0);
            stage!($check, $hook, $context, checksum::check() | () | 0);
            stage!($choose, $hook, $context, tunnel::choose(table, index) | () | 0);
            stage!($open, $hook, $context, tunnel::open() | () | 0);
            stage!($seal, $hook, $context, tunnel::seal() | () | 0);
        }
    };
}

stages!(
    Xdp, Xdp, xdp_md, xdp_parse, xdp_tally, xdp_record, xdp_check, xdp_choose, xdp_open, xdp_seal
);
stages!(
    Tc<false>,
    Tc::<false>,
    __sk_buff,
    ingress_parse,
    ingress_tally,
    ingress_record,
    ingress_check,
    ingress_choose,
    ingress_open,
    ingress_seal
);
stages!(
    Tc<true>,
    Tc::<true>,
    __sk_buff,
    egress_parse,
    egress_tally,
    egress_record,
    egress_check,
    egress_choose,
    egress_open,
    egress_seal
);
