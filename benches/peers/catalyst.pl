#!/usr/bin/perl
# The benchmark's Catalyst application, for plackup.
package Hello;
use v5.36;
use Catalyst;

sub hello : Path ( $self, $context, @ ) {
    return $context->response->body("hello\n");
}

__PACKAGE__->config( namespace => q{} );
__PACKAGE__->setup;
__PACKAGE__->psgi_app;    ## no critic (RequireEndWithOne)
