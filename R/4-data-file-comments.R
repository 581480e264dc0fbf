# Telling a file's rows from its comments, remarks, units and totals.
#
# NONMEM's users comment a row out with a "mark" at the start of its line, which the control stream
# names under IGNORE. Without that stream, a mark is recognised by what the other rows begin with.

# A line that begins with # or @, unless that is a spreadsheet's error value such as #N/A.
comment_pattern <- "[ ]*\"?(?:@|#(?!N/A|NV\\b|NAME[?]|[A-Z/0]+!))"
totals_pattern <- "^(grand |sub)?(totals?|sum|mean|average):?$"
# First columns whose values cannot begin with a letter.
numeric_pattern <- "^(c|time|amt|evid|mdv|row|line|rec|num|seq)$"
# Punctuation that begins no value, unlike the signs in "<5", "$5" and "(5)".
punctuation_pattern <- "^[;:!*%/\\\\|&~^?]+"

#' The records that are rows of the table
#' @inheritParams nth_cells
#' @inheritParams read_cells
#' @param heading String: the header's line, which may be repeated.
#' @noRd
find_rows <- function(tokens, header, heading, ignore) {
  source <- tokens$source
  is_comment <- grepl(paste0("^", comment_pattern), source, perl = TRUE) & source != heading
  rows <- which(
    !is_comment &
      source != heading &
      !startsWith(source, "TABLE NO") &
      seq_along(source) %in% tokens$record[grepl("[^[:space:],;]", tokens$text)]
  )
  hidden <- which(is_comment & grepl(paste0("^\\s*\"?.\\s*[0-9]+\"?[", header$sep, "]"), source))
  announce_skipped(tokens$line[hidden], "of data behind # or @")
  is_flagged <- is_flagged_with_c(tokens, rows, header$names, is.null(ignore))
  announce_skipped(tokens$line[rows[is_flagged]], "flagged with C")
  rows <- rows[!is_flagged]
  is_marked <- if (is.null(ignore)) {
    is_remark(tokens, rows, header$names)
  } else {
    begins_with(sub("^\\s*\"?", "", source[rows]), ignore)
  }
  announce_skipped(tokens$line[rows[is_marked]], "of comments")
  rows[!is_marked]
}

#' Say that some lines were skipped
#' @param numbers Integer: the lines.
#' @param what String: what they are.
#' @noRd
announce_skipped <- function(numbers, what) {
  if (length(numbers)) {
    inform(
      "skipped",
      "Skipped {counted(length(numbers), 'line')} {what}, from line {numbers[1]} on."
    )
  }
}

#' Whether each line begins with one of some marks, of which `@` is any letter, as in NONMEM
#' @param lines,marks Character.
#' @noRd
begins_with <- function(lines, marks) {
  is_letter <- "@" %in% marks & grepl("^[A-Za-z]", lines)
  Reduce(`|`, lapply(marks[nzchar(marks)], startsWith, x = lines), is_letter)
}

#' Whether each cell is a word, rather than a number, a missing value or the label of a total
#' @param cells Character.
#' @noRd
is_word <- function(cells) {
  !grepl("^[-+.0-9]", cells) & !cells %in% missing_marks & !grepl(totals_pattern, cells, TRUE)
}

#' Whether each row is flagged with C, in a column of that name or at the start of its line
#' @inheritParams nth_cells
#' @param rows Integer: records.
#' @param names Character: the header's.
#' @param may_begin Flag: a C may begin a line although the first column has another name.
#' @noRd
is_flagged_with_c <- function(tokens, rows, names, may_begin) {
  first <- nth_cells(tokens, 1)[rows]
  begins <- grepl("^[Cc]", first) & (may_begin || toupper(names[[1]]) == "C")
  others <- first[!begins]
  is_flagged <- if (toupper(names[[1]]) == "C" || (length(others) && !any(is_word(others)))) {
    begins
  } else {
    # Among texts, a C is a flag if it stands before another row's text or begins a remark.
    is_remark <- tokens$width[rows] != length(names) & grepl("^[Cc](\\s|$)", first)
    begins & (is_remark | sub("^[Cc]\\s*", "", first) %in% others[nzchar(others)])
  }
  for (column in which(toupper(names) == "C")) {
    is_flagged <- is_flagged | c_flags(replace(nth_cells(tokens, column)[rows], is_flagged, ""))
  }
  is_flagged
}

#' Whether each record begins with punctuation, or is free text among rows that begin with numbers
#' @inheritParams is_flagged_with_c
#' @noRd
is_remark <- function(tokens, rows, names) {
  first <- nth_cells(tokens, 1)[rows]
  width <- tokens$width[rows]
  filled <- tabulate(tokens$record[nzchar(tokens$text)], length(tokens$width))[rows]
  is_plain <- !is_word(first)
  is_misshapen <- !width %in% width[is_plain] | (filled == 1 & length(names) > 2)
  # A sign alone in a cell, such as `*` or `?`, is more likely to stand for a missing value.
  is_marked <- grepl(paste0(punctuation_pattern, "\\s*[[:alnum:]\".]"), first)
  is_commented_out <- is_marked & (mean(is_marked) <= 0.5 || any(grepl("^[0-9]", first)))
  is_commented_out | (!is_plain & is_misshapen & mean(is_plain) >= 0.5)
}

#' The mark before each cell's value: its leading letters or punctuation
#' @param cells Character.
#' @noRd
comment_mark <- function(cells) trimws(sub("[-+.0-9\"].*", "", cells))

#' Whether the cells of a first column are marked as comments: TRUE, FALSE, or NA if in doubt
#' @param cells Character.
#' @param name String: the column's.
#' @noRd
judge_marks <- function(cells, name) {
  values <- unique(cells)
  position <- match(cells, values)
  counts <- tabulate(position)
  is_text <- is_word(values)
  is_numeric <- sum(counts[!is_text]) >= sum(counts[is_text])
  is_identifier <- grepl(identifier_pattern, name, TRUE)
  rest <- gsub("\"", "", sub(if (is_numeric) "^[^-+.0-9<>=]+" else "^[A-Za-z] ?", "", values))
  is_copy <- is_text & grepl("[0-9]", rest) & rest %in% values & rest != values
  # A subject "R12" who replaces subject 12 has about as many rows as the others.
  is_few <- counts <= stats::median(counts[!is_copy]) / 2 | !grepl("^[ABD-Za-bd-z]", values)
  is_lettered <- grepl("^[A-Za-z] ?\"?([-+.0-9]|$)", values)
  is_certain <- (is_copy & is_few & (is_identifier | is_numeric)) |
    (is_lettered & is_numeric & grepl(numeric_pattern, name, TRUE))
  is_possible <- is_copy |
    (is_lettered & (is_numeric | (is_identifier & any(grepl("^[0-9]+$", values))))) |
    (is_text & is_numeric & is_identifier)
  ifelse(is_certain, TRUE, ifelse(is_possible, NA, FALSE))[position]
}

#' The cells without a row of units at the top, or rows of totals
#' @param cells List from `read_cells()`.
#' @noRd
without_annotations <- function(cells) {
  count <- length(cells$numbers)
  has_number <- Reduce(`|`, lapply(cells$columns, grepl, pattern = "^[-+]?[.,]?[0-9]"))
  is_units <- seq_len(count) == 1 & !has_number & any(has_number)
  is_note <- is_units | grepl(totals_pattern, cells$columns[[1]], TRUE)
  if (any(is_note)) {
    inform("skipped", "Skipped as units or totals: line {enumerate(cells$numbers[is_note])}.")
  }
  without_rows(cells, is_note)
}

#' The cells without the rows that a letter comments out, and a warning of those that it may
#' @inheritParams without_annotations
#' @noRd
without_lettered_rows <- function(cells) {
  first <- cells$columns[[1]]
  name <- names(cells$columns)[[1]]
  verdicts <- judge_marks(first, name)
  is_marked <- verdicts %in% TRUE
  marks <- enumerate(unique(comment_mark(first[is_marked])), "or")
  announce_skipped(cells$numbers[is_marked], paste("flagged with", marks))
  if (anyNA(verdicts)) {
    example <- first[is.na(verdicts)][[1]]
    warn(
      "flagged",
      "{ticked(name)} begins with a letter or other mark in line ",
      "{enumerate(cells$numbers[is.na(verdicts)])}, as in {quoted(example)}. These rows were ",
      "kept. If they are commented out, give `ignore = {quoted(substr(example, 1, 1))}`, ",
      "and if not, `ignore = \"\"`."
    )
  }
  without_rows(cells, is_marked)
}

#' The cells without some rows
#' @inheritParams without_annotations
#' @param is_dropped Logical, one per row.
#' @noRd
without_rows <- function(cells, is_dropped) {
  list(columns = lapply(cells$columns, `[`, !is_dropped), numbers = cells$numbers[!is_dropped])
}
