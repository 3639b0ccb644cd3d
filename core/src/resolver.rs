//! Restricts host name lookups in a program that links glibc statically.

use std::ffi::{c_char, c_int};
use std::sync::Once;

/// Makes glibc look names up only in `/etc/hosts` and DNS, whatever `/etc/nsswitch.conf` lists.
///
/// Any other source is loaded as a shared library. That would bring the machine's glibc into a
/// process that has its own, which crashes when the versions differ.
#[allow(unsafe_code)]
pub(crate) fn keep_to_built_in_sources() {
    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, sources: *const c_char) -> c_int;
    }
    static DONE: Once = Once::new();
    // SAFETY: this is its signature in <nss.h>, and both strings are static and end in NUL.
    DONE.call_once(|| unsafe {
        __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr());
    });
}
