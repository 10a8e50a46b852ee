//! Documents, uploads and batches.
