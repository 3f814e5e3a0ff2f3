# As probe.pl, under plackup.
use strict;
use warnings;
use Time::HiRes qw(sleep);

sub {
    my $env = shift;
    my $query = $env->{QUERY_STRING};
    $env->{'psgi.input'}->read(my $body, $env->{CONTENT_LENGTH} || 0);
    open my $journal, '>>', 'journal' or die $!;
    print $journal "$query\n";
    close $journal;
    sleep 0.01 while $query =~ /^hold=(.*)/ && !-e $1;
    return [200, ['Content-Type' => 'text/plain'], ["$$ " . ($body // '')]];
};
