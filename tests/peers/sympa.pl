# Has Sympa's own code print its tables for PostgreSQL, or write a list's dumps. The subroutines are taken from its
# source, since loading their modules would need the whole of Sympa installed.
# Usage: sympa.pl LIB tables | sympa.pl LIB dump FOLDER ROLE:ADDRESS...
use strict;
use warnings;

my ($lib, $job, $folder, @people) = @ARGV;
unshift @INC, $lib;
require Sympa::DatabaseDescription;
our $log = bless {}, 'Silent';
sub Silent::syslog { }

sub borrow {
    my ($file, @names) = @_;
    open my $in, '<', "$lib/Sympa/$file" or die "$file: $!";
    my $source = do { local $/; <$in> };
    for my $name (@names) {
        $source =~ /^(sub $name \{.*?^\})/ms or die "$file has no $name";
        eval "$1; 1" or die $@;
    }
}

if ($job eq 'tables') {
    borrow('DatabaseDriver/PostgreSQL.pm', 'translate_type');
    my %tables = Sympa::DatabaseDescription::full_db_struct();
    for my $table (sort keys %tables) {
        my $fields = $tables{$table}{fields};
        my @columns = map { "$_ " . translate_type(undef, $fields->{$_}{struct}) } sort keys %$fields;
        my @key = grep { $fields->{$_}{primary} } sort keys %$fields;
        push @columns, 'PRIMARY KEY (' . join(', ', @key) . ')' if @key;
        print "CREATE TABLE $table (", join(', ', @columns), ");\n";
    }
    exit;
}

my @users = map { my ($role, $email) = split /:/; +{ role => $role, email => $email, gecos => 'email x@y', date => 1 } } @people;
my @members = grep { $_->{role} eq 'member' } @users;
sub get_first_list_member { shift @members }
sub get_next_list_member { shift @members }
sub get_current_admins { \@users }
sub Sympa::LockedFile::new { open my $out, '>', $_[1] or die $!; $out }
sub Sympa::Tools::File::get_mtime { }
borrow('List.pm', qw(_map_list_member_cols _map_list_admin_cols dump_users));
dump_users(bless({ dir => $folder }), $_) for qw(member owner editor);
