//! Every client under faults, crashes and rough input.
