//! What each type of sink sends, and how it takes the answers.

mod compliance;
mod counterparts;
mod outbound;
mod paging;
