//! Nothing that an untrusted caller sends can change what a trusted build gets.

mod fixture;
mod layers;
mod property;
mod uploads;
