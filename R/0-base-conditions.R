# Classed conditions, and the phrases that their messages are made of.
#
# A string that is written in the call is a template, as in `"{ticked(name)} is missing."`. A string
# that is computed is never searched for braces, so users' text stays text.

#' Paste text, with the value of each `{expression}` in the strings that are written in the call
#' @param ... Vectors, as for `paste0()`. Never pass users' text through `do.call()`.
#' @param frame Environment: where the expressions are evaluated.
#' @noRd
fill_in <- function(..., frame = parent.frame()) {
  pieces <- lapply(list(...), list)
  for (k in which(vapply(as.list(substitute(list(...)))[-1], is.character, NA))) {
    pieces[[k]] <- lapply(template_pieces(...elt(k)), eval, frame)
  }
  do.call(paste0, unlist(pieces, recursive = FALSE), quote = TRUE)
}

#' A template split into alternating texts and parsed expressions
#' @param template String.
#' @return List.
#' @noRd
template_pieces <- function(template) {
  pieces <- regmatches(template, gregexpr("[{][^{} ][^{}]*[}]", template), invert = NA)[[1]]
  lapply(seq_along(pieces), function(k) if (k %% 2) pieces[[k]] else str2lang(pieces[[k]]))
}

#' Build a classed condition
#' @param kind String: "error", "warning" or "message".
#' @param cause String: the subclass, less its prefix.
#' @param ... Strings, pasted into the message.
#' @param fields List of further elements.
#' @noRd
new_condition <- function(kind, cause, ..., fields = list()) {
  prefix <- paste0("latentfim_", kind)
  structure(
    c(list(message = paste0(...), call = NULL), fields),
    class = c(paste0(prefix, "_", cause), prefix, kind, "condition")
  )
}

#' Raise an error
#' @inheritParams new_condition
#' @noRd
abort <- function(cause, ..., fields = list()) {
  stop(new_condition("error", cause, fill_in(..., frame = parent.frame()), fields = fields))
}

#' Raise a warning about the data
#' @inheritParams new_condition
#' @noRd
warn <- function(cause, ..., fields = list()) {
  warning(new_condition("warning", cause, fill_in(..., frame = parent.frame()), fields = fields))
}

#' Build a warning about a fit, without raising it
#' @inheritParams new_condition
#' @param terms Character: the parameters concerned.
#' @noRd
finding <- function(cause, ..., terms = character()) {
  text <- fill_in(..., " See ?`latentfim-diagnosis`.", frame = parent.frame())
  new_condition("warning", cause, text, fields = list(terms = terms))
}

#' Raise warnings
#' @param findings List of conditions; NULL entries are passed over.
#' @noRd
raise <- function(findings) {
  for (found in findings) {
    if (!is.null(found)) warning(found)
  }
}

#' Tell the user something
#' @inheritParams new_condition
#' @noRd
inform <- function(cause, ...) {
  message(new_condition("message", cause, fill_in(..., "\n", frame = parent.frame())))
}

#' Evaluate without the messages and warnings about the data, which the fit has already raised
#' @param value Any expression.
#' @noRd
quietly <- function(value) suppressMessages(suppressWarnings(value, classes = "latentfim_warning"))

#' Items as a phrase: "a, b and c"
#' @param items Vector.
#' @param last String: the word before the last item.
#' @param most Number of items to show.
#' @noRd
enumerate <- function(items, last = "and", most = 8) {
  if (length(items) > most) {
    items <- c(items[seq_len(most - 1)], paste(length(items) - most + 1, "more"))
  }
  if (length(items) < 2) {
    return(paste(items, collapse = ""))
  }
  paste(paste(items[-length(items)], collapse = ", "), last, items[length(items)])
}

#' Names as a phrase, each in backticks
#' @param names Character.
#' @param ... Passed to `enumerate()`.
#' @noRd
ticked <- function(names, ...) enumerate(paste0("`", names, "`"), ...)

#' Values in double quotes
#' @param values Vector.
#' @noRd
quoted <- function(values) paste0("\"", values, "\"")

#' A count with its noun: "1 row", "2 rows"
#' @param count Number.
#' @param noun String, singular.
#' @noRd
counted <- function(count, noun) {
  paste0(format(count, big.mark = ",", scientific = FALSE), " ", noun, if (count != 1) "s")
}

#' A short text for an expression
#' @param expr Language object.
#' @noRd
code_text <- function(expr) {
  if (is.symbol(expr)) {
    return(as.character(expr))
  }
  text <- paste(trimws(deparse(expr, width.cutoff = 80, nlines = 3)), collapse = " ")
  if (nchar(text) > 80) paste0(substr(text, 1, 77), "...") else text
}

#' A suggestion of the candidate nearest to a name, or "" if none is near
#' @param name String.
#' @param candidates Character.
#' @noRd
did_you_mean <- function(name, candidates) {
  candidates <- candidates[validEnc(candidates) & !is.na(candidates)]
  if (!length(candidates) || !validEnc(name)) {
    return("")
  }
  distance <- drop(utils::adist(name, candidates, ignore.case = TRUE))
  begins <- startsWith(tolower(candidates), tolower(name))
  distance[begins] <- pmin(distance[begins], 1.5)
  # Any two short names are close, even with no letter in common.
  distance[!begins & distance >= nchar(name)] <- Inf
  if (min(distance) > max(2, nchar(name) / 2)) {
    return("")
  }
  paste0(" Did you mean ", ticked(candidates[which.min(distance)]), "?")
}

#' Stop because another package's structure is not one we model
#' @param ... Strings that describe the structure.
#' @noRd
refuse_structure <- function(...) abort("unsupported", "latentfim does not model ", ..., ".")

centring_advice <- "If a covariate lies far from zero, as a date does, centre it."
