//! The clients under faults, crashes, crowds, rough files and watchful eyes.

mod clients;
mod crashes;
mod faults;
mod hostile_text;
mod https;
mod leaks;
mod load;
mod machine;
mod proxies;
mod saved_files;
