//! The ext_proc and ext_authz adapters: the only code that knows Envoy's types.

use std::sync::Arc;

use tonic::service::Routes;

use crate::service::Service;

/// The gRPC services that Envoy calls.
pub fn routes(_service: &Arc<Service>) -> Routes {
    Routes::default()
}
