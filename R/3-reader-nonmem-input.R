# The data items that a control stream's $INPUT records name.

date_items <- c("DATE", "DAT1", "DAT2", "DAT3")
nonmem_dose_items <- c("AMT", "RATE", "SS", "II", "ADDL")
reserved_items <- c(
  c("ID", "L1", "L2", "DV", "MDV", "TIME", "EVID", "CMT", "PCMT", "CALL", "CONT"),
  c("RAW_", "MRG_", "RPT_", "REPL_", date_items, nonmem_dose_items)
)

#' The data items of a stream
#' @param stream List from `split_stream()`.
#' @return List. `columns`: the items that are kept, each under its reserved name if it has one.
#'   `synonyms`: those names, named by the items' other names. `items`: a table with a row for
#'   each field of a data record, with its `name`, its other name or else the same as `label`, that
#'   as it is `written`, whether it `is_kept`, and its `record` and `line`.
#' @noRd
read_input <- function(stream) {
  options <- record_options(records_named(stream, "INPUT"))
  if (!length(options$name)) {
    abort("nonmem", "The control stream has no $INPUT record that names the data items.")
  }
  left <- options$name
  right <- ifelse(is.na(options$value), left, toupper(options$value))
  label_pattern <- "^[A-Z][A-Z0-9_]*$"
  for (k in which(!grepl(label_pattern, left) | !grepl(label_pattern, right))) {
    entry <- paste(unique(c(left[[k]], right[[k]])), collapse = "=")
    refuse_in(table_rows(options, k), ticked(entry), " is not a name for a data item.")
  }
  drops <- c("DROP", "SKIP")
  is_swapped <- left %in% drops | (right %in% reserved_items & !left %in% reserved_items)
  name <- ifelse(is_swapped, right, left)
  label <- ifelse(is_swapped, left, right)
  is_kept <- !label %in% drops
  label[!is_kept] <- name[!is_kept]
  # L1 is NONMEM's other name for the item that identifies the individuals.
  name[is_kept & name == "L1"] <- "ID"
  items <- c(mget(c("name", "label", "is_kept")), options[c("record", "line")])
  items$written <- ifelse(label == left, options$word, options$value)
  check_input_names(table_rows(items, is_kept))
  list(
    columns = name[is_kept],
    synonyms = stats::setNames(name, label)[name != label],
    items = items
  )
}

#' Stop unless each name stands for one item, and each item has one meaning
#' @param items Table: the kept `items` of `read_input()`.
#' @noRd
check_input_names <- function(items) {
  for (k in seq_along(items$name)) {
    item <- table_rows(items, k)
    names <- unique(c(item$name, item$label))
    earlier <- seq_len(k - 1)
    for (name in intersect(names, c(items$name[earlier], items$label[earlier]))) {
      refuse_in(item, "two data items are both {ticked(name)}.")
    }
    if (sum(names %in% setdiff(reserved_items, "L1")) == 2) {
      refuse_in(item, "{ticked(names)} are both reserved, so one item cannot have both names.")
    }
  }
}

#' The positions of some items in a data record, NA for unknown names
#'
#' A dropped item may share its name with a kept one, which the name then stands for.
#' @param names Character, in upper case.
#' @param items Table from `read_input()`.
#' @noRd
item_position <- function(names, items) {
  kept <- which(items$is_kept)
  known <- c(items$name[kept], items$label[kept], items$name)
  c(kept, kept, seq_along(items$name))[match(names, known)]
}
