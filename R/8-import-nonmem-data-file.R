# Finding a stream's data file, and splitting it, or a data frame in its place, into `fields`.

#' The path of the file that $DATA names
#' @param options Table from `data_options()`.
#' @param file String: the stream's file.
#' @noRd
find_data_file <- function(options, file) {
  if (!"FILE" %in% options$name) {
    abort("nonmem", "The control stream has no $DATA record that names a file. Give `data`.")
  }
  option <- table_rows(options, 1)
  written <- chartr("\\", "/", option$word)
  folder <- dirname(file)
  paths <- if (grepl("^(/|[A-Za-z]:)", written)) {
    written
  } else {
    # bbr runs a stream in a subfolder, and the path of a .ctl file's data starts from there.
    is_bbr <- grepl("[.]ctl$", file) && file.exists(sub("ctl$", "yaml", file))
    both <- file.path(folder, c(written, sub("^[.][.]/", "", written)))
    if (is_bbr) rev(both) else both
  }
  found <- paths[utils::file_test("-f", paths)]
  if (length(found)) {
    return(found[[1]])
  }
  found <- files_named(folder, base_name(written))
  if (length(found) != 1) {
    abort(
      "file",
      "In $DATA, line {option$line}: there is no file {quoted(option$word)} from the folder ",
      "{quoted(folder)}. Give the file or a data frame as `data`."
    )
  }
  inform("nonmem_data", "There is no file {quoted(option$word)}, so {quoted(found)} was read.")
  found
}

#' The last part of a path that a stream gives, from any operating system
#' @param path Character or NULL.
#' @noRd
base_name <- function(path) sub(".*[/\\\\]", "", path)

#' The paths of a folder's files that have some names, in any letter case, as on Windows
#' @param folder String.
#' @param names Character, in order of preference.
#' @noRd
files_named <- function(folder, names) {
  present <- list.files(folder)
  ranks <- match(tolower(valid_text(present)), tolower(names))
  paths <- file.path(folder, present[order(ranks, !present %in% names, na.last = NA)])
  paths[utils::file_test("-f", paths)]
}

#' Whether each record is a comment by its first character
#' @param lines Character: the records, or their first items.
#' @inheritParams find_data_file
#' @noRd
is_comment_record <- function(lines, options) {
  marks <- options$value[options$name == "IGNORE" & nchar(options$value) == 1]
  substr(lines, 1, 1) %in% c("#", marks) | ("@" %in% marks & grepl("^[ \t]*[A-Za-z@#]", lines))
}

#' The `fields` of a file. Cells beyond the end of a line are NA, and empty ones are ".".
#' @param path String.
#' @param items Table from `read_input()`.
#' @inheritParams find_data_file
#' @noRd
file_fields <- function(path, items, options) {
  lines <- read_lines(path, NULL)
  numbers <- which(grepl("[^ \t]", lines) & !is_comment_record(lines, options))
  separated <- gsub(" *[,\t] *| +", ",", trimws(lines[numbers], whitespace = " "), perl = TRUE)
  split <- strsplit(sprintf("%s,", separated), ",", fixed = TRUE)
  width <- length(items$name)
  check_limit(length(numbers) * width, "cells", "items in a data set")
  cells <- matrix(vapply(split, `[`, character(width), seq_len(width)), ncol = width, byrow = TRUE)
  cells[cells %in% ""] <- "."
  source <- quoted(basename(path))
  list(cells = cells, numbers = numbers, unit = "line", source = source, lines = lines)
}

#' The `fields` of a data frame. The cells of a dropped item that it lacks are NA.
#' @param data Data frame.
#' @inheritParams file_fields
#' @noRd
frame_fields <- function(data, items, options) {
  as_cells <- function(position) {
    if (is.na(position)) {
      return(rep(NA_character_, nrow(data)))
    }
    values <- data[[position]]
    if (!is.atomic(values) || length(values) != nrow(data)) {
      abort("nonmem_data", "Column {position} of `data` must have one value in each row.")
    }
    values <- plain_column(values)
    is_numbers <- is.numeric(values) || is.logical(values)
    text <- if (is_numbers) sprintf("%.17g", as.double(values)) else as.character(values)
    text <- trimws(valid_text(text))
    replace(text, is.na(values) | !nzchar(text), ".")
  }
  positions <- frame_positions(toupper(valid_text(names(data))), items)
  cells <- do.call(cbind, lapply(positions, as_cells))
  undated <- items$name[is.na(positions) & items$name %in% date_items]
  if (length(undated) && any(grepl(":", cells[, items$name == "TIME"], fixed = TRUE))) {
    abort("nonmem_data", "`data` has clock times, but not their dates {ticked(undated)}.")
  }
  fields <- list(cells = cells, numbers = seq_len(nrow(data)), unit = "row", source = "`data`")
  field_rows(fields, !is_comment_record(cells[, 1], options))
}

#' The column of a data frame that holds each item
#'
#' NM-TRAN goes by position, and $INPUT often renames a file's columns. Names decide only if they
#' are all those of items, as in the data of a run.
#' @param names Character: the columns', in upper case.
#' @inheritParams file_fields
#' @noRd
frame_positions <- function(names, items) {
  by_name <- match(items$label, names)
  by_name[is.na(by_name)] <- match(items$name, names)[is.na(by_name)]
  by_position <- replace(seq_along(by_name), seq_along(by_name) > length(names), NA)
  is_complete <- function(positions) !anyNA(positions[items$is_kept])
  is_named <- is_complete(by_name) &&
    (all(names %in% c(items$name, items$label, "EVID", "MDV")) || !is_complete(by_position))
  if (!is_named && !is_complete(by_position)) {
    abort(
      "nonmem_data",
      "`data` has fewer columns than $INPUT has items, and none named ",
      "{ticked(items$label[items$is_kept & is.na(by_name)], last = 'or')}."
    )
  }
  moved <- which(items$is_kept & by_name != by_position)
  if (length(moved) && (!is_named || is.unsorted(by_name, na.rm = TRUE))) {
    warn(
      "nonmem_data",
      "{ticked(items$label[[moved[[1]]]])} is item {moved[[1]]} of $INPUT but column ",
      "{by_name[[moved[[1]]]]} of `data`. The columns were taken by ",
      if (is_named) "name, where NONMEM goes by position." else "position, as NONMEM takes them."
    )
  }
  if (is_named) by_name else by_position
}

#' Warn of records that NM-TRAN accepts, but seldom reads as they were meant
#' @param fields List: the `fields`.
#' @inheritParams file_fields
#' @noRd
warn_of_layout <- function(fields, items) {
  report <- function(is_found, what) {
    if (any(is_found)) {
      warn(
        "nonmem_data",
        "In {counted(sum(is_found), 'data record')}, from ",
        "{record_place(fields, which(is_found)[[1]])} on, {what}, as in NONMEM."
      )
    }
  }
  last <- max(which(items$is_kept), 1)
  report(is.na(fields$cells[, last]), "the line ends before $INPUT does. The items left are null")
  is_null <- rowSums(fields$cells != ".", na.rm = TRUE) == 0
  report(is_null, "every item is null. Such a record still counts")
  lines <- fields$lines[fields$numbers]
  # The blank matters only if it comes before the last kept item.
  inner_blank <- sprintf("^(?:[^,\t]*+[,\t]){0,%d} *+[^ ,\t]++ ++[^ ,\t]", max(last - 2, 0))
  is_delimited <- nchar(gsub("[^,\t]+", "", lines, perl = TRUE)) >= max(last - 1, 1)
  report(
    is_delimited & grepl(inner_blank, lines, perl = TRUE),
    "a cell has a blank in it. The blank separates two items and shifts those after them"
  )
}
