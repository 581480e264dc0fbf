# Text in a user's data: its encodings, and how it spells numbers and missing values.

missing_marks <- c("", ".", "NA", "NaN", "N/A", "n/a", "#N/A", "#NV")

#' Text in UTF-8, so that equal texts are equal however they were read and in any locale
#' @param text Character.
#' @noRd
as_utf8 <- function(text) {
  distinct <- unique(text)
  if (!any(grepl("[^\\x01-\\x7f]", distinct, perl = TRUE, useBytes = TRUE))) {
    return(text)
  }
  is_native <- Encoding(text) == "unknown"
  decoded <- replace(text, is_native, iconv(text[is_native], "", "UTF-8"))
  is_latin1 <- Encoding(text) == "latin1"
  decoded[is_latin1] <- enc2utf8(text[is_latin1])
  # Bytes that mean nothing in this locale come from a file in one of the usual encodings.
  decoded[Encoding(decoded) == "bytes" | !validUTF8(decoded)] <- NA
  for (encoding in c("UTF-8", "CP1252", "latin1")) {
    left <- is.na(decoded) & !is.na(text)
    decoded[left] <- iconv(text[left], encoding, "UTF-8")
  }
  decoded
}

#' `match()` for texts in any encodings
#' @param x,table Vectors.
#' @noRd
match_text <- function(x, table) match(as_utf8(as.character(x)), as_utf8(as.character(table)))

#' Text that R can print and search. Valid text is unchanged, so it still equals the user's.
#' @param text Character.
#' @noRd
valid_text <- function(text) {
  is_broken <- !validEnc(text) | Encoding(text) == "bytes"
  if (any(is_broken)) replace(text, is_broken, as_utf8(text[is_broken])) else text
}

#' Text without the blanks around it
#' @param text Character, in any encoding.
#' @noRd
trim_text <- function(text) gsub("^[ \t\r\n]+|[ \t\r\n]+$", "", text, useBytes = TRUE)

#' Text as numbers
#' @param text Character.
#' @return List: `numbers`, and `is_text` where a value is neither a number nor marked as missing.
#' @noRd
parse_numbers <- function(text) {
  distinct <- unique(text)
  trimmed <- trim_text(distinct)
  # Fortran may leave out the E. Without a plus, a leading zero or three digits, "1.5-2" is a range.
  short <- "^([-+]?[0-9]*[.][0-9]*)([+][0-9]+|-0[0-9]+|(?<=[0-9]{3})-[1-3][0-9]{2})$"
  trimmed <- sub(short, "\\1E\\2", trimmed, perl = TRUE, useBytes = TRUE)
  # `as.double()` alone would also take "0x1A" and "1e". Fortran's D needs a point or a sign, since
  # "2D6" is a name.
  numeral <- "^[-+]?(([0-9]+[.]?[0-9]*|[.][0-9]+)([eEdD][-+]?[0-9]+)?|Inf)$"
  is_numeral <- grepl(numeral, trimmed, useBytes = TRUE) &
    !grepl("^[0-9]+[dD][0-9]+$", trimmed, useBytes = TRUE)
  numbers <- rep(NA_real_, length(distinct))
  numbers[is_numeral] <- as.double(chartr("dD", "ee", trimmed[is_numeral]))
  is_text <- !is_numeral & !is.na(trimmed) & !trimmed %in% missing_marks
  position <- match(text, distinct)
  list(numbers = numbers[position], is_text = is_text[position])
}

#' Whether each value stands for no value. As a category or an identifier, "NA" may be a name.
#' @param text Character.
#' @noRd
is_blank_text <- function(text) is.na(text) | trim_text(text) %in% c("", ".", "#N/A", "#NV")

#' Whether each row is flagged in NONMEM's comment column C. A column with other text flags none.
#' @param cells Character.
#' @noRd
c_flags <- function(cells) {
  is_flag <- grepl("^\\s*[Cc]", cells, useBytes = TRUE)
  is_flag & !any(parse_numbers(cells[!is_flag])$is_text)
}
