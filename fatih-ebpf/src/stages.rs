//! The later stages of a packet's way. They are exported, so that the verifier checks each once,
//! and not again for every path that leads there. Such functions take only the context and numbers.

use aya_ebpf::bindings::{__sk_buff, xdp_md};

use crate::{
    fingerprint,
    hook::{Hook, Tc, Xdp, opaque},
    observe,
};

pub trait Stages: Hook {
    /// See [`observe::thoroughly`].
    fn thoroughly(self, table: u32, run: u32);
    /// See [`fingerprint::record`].
    fn record(self, slot: u32);
}

macro_rules! stages {
    ($hook:ty, $make:expr, $context:ty, $thoroughly:ident, $record:ident) => {
        #[inline(never)]
        #[unsafe(no_mangle)]
        extern "C" fn $thoroughly(context: *mut $context, table: u32, run: u32) -> u32 {
            observe::thoroughly($make(context), table, run);
            opaque(0) as u32
        }

        #[inline(never)]
        #[unsafe(no_mangle)]
        extern "C" fn $record(context: *mut $context, slot: u32) -> u32 {
            fingerprint::record($make(context), slot);
            opaque(0) as u32
        }

        impl Stages for $hook {
            #[inline(always)]
            fn thoroughly(self, table: u32, run: u32) {
                $thoroughly(self.0, table, run);
            }

            #[inline(always)]
            fn record(self, slot: u32) {
                $record(self.0, slot);
            }
        }
    };
}

stages!(Xdp, Xdp, xdp_md, fatih_xdp_thoroughly, fatih_xdp_record);
stages!(Tc<false>, Tc::<false>, __sk_buff, fatih_ingress_thoroughly, fatih_ingress_record);
stages!(Tc<true>, Tc::<true>, __sk_buff, fatih_egress_thoroughly, fatih_egress_record);
