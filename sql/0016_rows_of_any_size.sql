-- With a target of 8160, a row that was just over the size of a page was neither moved out of line nor stored.
ALTER TABLE stash RESET (toast_tuple_target);
ALTER TABLE outbox RESET (toast_tuple_target);
