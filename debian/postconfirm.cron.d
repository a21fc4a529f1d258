# Each job prints nothing unless something is wrong.
17 * * * * postconfirm [ ! -x /usr/sbin/postconfirm ] || /usr/sbin/postconfirm purge-stash
# These do nothing until the configuration has list_managers, review and ledger.report.
*/15 * * * * postconfirm [ ! -x /usr/sbin/postconfirm ] || /usr/sbin/postconfirm sync-lists
23 6 * * * postconfirm [ ! -x /usr/sbin/postconfirm ] || /usr/sbin/postconfirm digest
41 2 * * * postconfirm [ ! -x /usr/sbin/postconfirm ] || /usr/sbin/postconfirm dmarc-report
