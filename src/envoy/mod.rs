//! The ext_proc and ext_authz adapters: the only code that knows Envoy's types.

mod answers;
mod convert;
mod driver;
mod ext_authz;
mod ext_proc;
mod messages;
mod metadata;
mod meter;
mod request_flow;
mod socket;

use std::sync::Arc;

use envoy_types::pb::envoy::service::auth::v3::authorization_server::AuthorizationServer;
use envoy_types::pb::envoy::service::ext_proc::v3::external_processor_server::ExternalProcessorServer;
use tonic::service::Routes;

use crate::service::Service;
use meter::Metered;

/// The gRPC services that Envoy calls.
pub fn routes(service: &Arc<Service>) -> Routes {
    // tonic's own limit would turn a large body into an empty 500. The meter gives a proper refusal.
    let processor = ExternalProcessorServer::new(ext_proc::Processor(Arc::clone(service)));
    let authorizer = AuthorizationServer::new(ext_authz::Authorizer(Arc::clone(service)));
    Routes::new(Metered::new(processor.max_decoding_message_size(usize::MAX), service))
        .add_service(Metered::new(authorizer.max_decoding_message_size(usize::MAX), service))
}
