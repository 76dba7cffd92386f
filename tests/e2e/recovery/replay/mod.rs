//! The replay paces itself.
