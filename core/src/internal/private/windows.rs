//! Private files on Windows: an access control list with one entry, for the current user.
//!
//! The list is given to the call that creates the file, so the file never has its folder's wider
//! permissions. The standard library can't do that, which is why this file calls Windows directly.
#![allow(unsafe_code)]

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::windows::ffi::OsStrExt;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::path::Path;
use std::ptr::null_mut;

use windows_sys::Win32::Foundation::{GENERIC_WRITE, INVALID_HANDLE_VALUE, LocalFree};
use windows_sys::Win32::Security::Authorization::{
    ConvertSidToStringSidW, ConvertStringSecurityDescriptorToSecurityDescriptorW, SDDL_REVISION_1,
};
use windows_sys::Win32::Security::{
    GetTokenInformation, SECURITY_ATTRIBUTES, TOKEN_QUERY, TOKEN_USER, TokenUser,
};
use windows_sys::Win32::Storage::FileSystem::{
    CREATE_NEW, CreateDirectoryW, CreateFileW, FILE_ATTRIBUTE_NORMAL, FILE_SHARE_DELETE,
    FILE_SHARE_READ,
};
use windows_sys::Win32::System::Threading::{GetCurrentProcess, OpenProcessToken};

/// Options to open a file for writing. A file that they create inherits its folder's permissions,
/// so it is private only in a private folder.
pub fn private_options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true);
    options
}

/// Creates a file that must not exist yet.
pub(in crate::internal) fn create_file(path: &Path) -> io::Result<File> {
    let name = wide_path(path)?;
    with_private_attributes("", |attributes| {
        // SAFETY: the name ends in NUL, and both pointers are valid for the length of the call.
        let handle = unsafe {
            CreateFileW(
                name.as_ptr(),
                GENERIC_WRITE,
                FILE_SHARE_READ | FILE_SHARE_DELETE,
                attributes,
                CREATE_NEW,
                FILE_ATTRIBUTE_NORMAL,
                null_mut(),
            )
        };
        if handle == INVALID_HANDLE_VALUE {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the handle is open, and nothing else owns it.
        Ok(unsafe { File::from_raw_handle(handle) })
    })
}

/// Creates a folder and its missing parents. Files that are created in them are private too.
pub(in crate::internal) fn create_folders(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    if path.is_dir() {
        return Ok(());
    }
    path.parent().map_or(Ok(()), create_folders)?;
    let name = wide_path(&path)?;
    // `OICI` passes the entry on to the files and the folders inside.
    let created = with_private_attributes("OICI", |attributes| {
        // SAFETY: the name ends in NUL, and both pointers are valid for the length of the call.
        check(unsafe { CreateDirectoryW(name.as_ptr(), attributes) })
    });
    // Another process may have just created it.
    created.or_else(|error| path.is_dir().then_some(()).ok_or(error))
}

/// Calls `create` with attributes that give the current user full access, and nobody else any.
fn with_private_attributes<T>(
    inheritance: &str,
    create: impl FnOnce(&SECURITY_ATTRIBUTES) -> io::Result<T>,
) -> io::Result<T> {
    // In the security descriptor language, `P` refuses the entries of the parent folder.
    let text = format!("D:P(A;{inheritance};FA;;;{})\0", current_user()?);
    let text: Vec<u16> = text.encode_utf16().collect();
    let mut descriptor = null_mut();
    // SAFETY: the text ends in NUL, and `descriptor` is a valid place for the result.
    check(unsafe {
        ConvertStringSecurityDescriptorToSecurityDescriptorW(
            text.as_ptr(),
            SDDL_REVISION_1,
            &mut descriptor,
            null_mut(),
        )
    })?;
    let created = create(&SECURITY_ATTRIBUTES {
        nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
        lpSecurityDescriptor: descriptor,
        bInheritHandle: 0,
    });
    // SAFETY: Windows allocated the descriptor for us to free, and it isn't used again.
    unsafe { LocalFree(descriptor) };
    created
}

/// The security identifier of the user that this process runs as, such as `S-1-5-21-...`.
fn current_user() -> io::Result<String> {
    let mut token = null_mut();
    // SAFETY: `token` is a valid place for the result.
    check(unsafe { OpenProcessToken(GetCurrentProcess(), TOKEN_QUERY, &mut token) })?;
    // SAFETY: the handle is open, and nothing else owns it.
    let token = unsafe { OwnedHandle::from_raw_handle(token) };

    // Room for a `TOKEN_USER` and the longest identifier, which has 68 bytes, suitably aligned.
    let mut buffer = [0_u64; 16];
    let (size, mut used) = (size_of_val(&buffer) as u32, 0);
    let user = buffer.as_mut_ptr().cast::<TOKEN_USER>();
    // SAFETY: `user` points to `size` writable bytes.
    check(unsafe {
        GetTokenInformation(
            token.as_raw_handle(),
            TokenUser,
            user.cast(),
            size,
            &mut used,
        )
    })?;

    let mut text = null_mut();
    // SAFETY: the call above filled `user`, whose identifier points into `buffer`.
    check(unsafe { ConvertSidToStringSidW((*user).User.Sid, &mut text) })?;
    // SAFETY: `text` ends in NUL. Windows allocated it for us to free, and it isn't used again.
    unsafe {
        let length = (0..).take_while(|&at| *text.add(at) != 0).count();
        let identifier = String::from_utf16_lossy(std::slice::from_raw_parts(text, length));
        LocalFree(text.cast());
        Ok(identifier)
    }
}

/// `path` as Windows takes it. The canonical form of its folder lifts the limit of 260 characters.
fn wide_path(path: &Path) -> io::Result<Vec<u16>> {
    let path = std::path::absolute(path)?;
    let (folder, name) = (path.parent().zip(path.file_name())).ok_or(io::ErrorKind::NotFound)?;
    // Some virtual drives can't give a canonical form.
    let folder = fs::canonicalize(folder).unwrap_or_else(|_| folder.to_owned());
    Ok((folder.join(name).as_os_str().encode_wide())
        .chain([0])
        .collect())
}

fn check(succeeded: i32) -> io::Result<()> {
    match succeeded {
        0 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use windows_sys::Win32::Security::Authorization::{
        ConvertSecurityDescriptorToStringSecurityDescriptorW, GetNamedSecurityInfoW, SE_FILE_OBJECT,
    };
    use windows_sys::Win32::Security::DACL_SECURITY_INFORMATION;

    use super::*;

    /// The account of each entry in the access control list of `path`.
    fn accounts_with_access(path: &Path) -> Vec<String> {
        let name = wide_path(path).unwrap();
        let (mut descriptor, mut text, mut length) = (null_mut(), null_mut(), 0);
        let dacl = DACL_SECURITY_INFORMATION;
        // SAFETY: each pointer is a valid place for a result, and `text` has `length` characters.
        let text = unsafe {
            let status = GetNamedSecurityInfoW(
                name.as_ptr(),
                SE_FILE_OBJECT,
                dacl,
                null_mut(),
                null_mut(),
                null_mut(),
                null_mut(),
                &mut descriptor,
            );
            assert_eq!(status, 0);
            let convert = ConvertSecurityDescriptorToStringSecurityDescriptorW;
            check(convert(
                descriptor,
                SDDL_REVISION_1,
                dacl,
                &mut text,
                &mut length,
            ))
            .unwrap();
            String::from_utf16_lossy(std::slice::from_raw_parts(text, length as usize))
        };
        let entries = text.split('(').skip(1);
        let account = |entry: &str| entry.split([';', ')']).nth(5).unwrap().to_owned();
        entries.map(account).collect()
    }

    #[test]
    fn only_the_user_has_access() {
        let root = tempfile::tempdir().unwrap();
        create_folders(&root.path().join("a/b")).unwrap();
        create_file(&root.path().join("f")).unwrap();
        // `LA` is the built-in administrator, whom CI runs as. Wine reports an entry for the system.
        let allowed = [&current_user().unwrap(), "LA", "SY"];
        for path in ["a", "a/b", "f"] {
            let accounts = accounts_with_access(&root.path().join(path));
            let is_private = accounts.iter().all(|account| allowed.contains(&&**account));
            assert!(is_private && !accounts.is_empty(), "{path}: {accounts:?}");
        }
    }
}
