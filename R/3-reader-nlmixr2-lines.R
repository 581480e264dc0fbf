# Splitting nlmixr2's two blocks into lines, each with its position for error messages.

# rxode2's transforms to and from a range. They serve in `ini()`, and as templates for `model()`.
range_functions <- list(
  logit = function(x, low = 0, high = 1) stats::qlogis((x - low) / (high - low)),
  expit = function(alpha, low = 0, high = 1) stats::plogis(alpha) * (high - low) + low,
  probit = function(x, low = 0, high = 1) stats::qnorm((x - low) / (high - low)),
  probitInv = function(x, low = 0, high = 1) stats::pnorm(x) * (high - low) + low
)

#' The two blocks of a model function
#' @param f The argument.
#' @return List: the lines of `ini` and `model`, the function's `home`, and an environment of the
#'   `values` that `ini()` may use.
#' @noRd
find_blocks <- function(f) {
  if (inherits(f, "rxUi")) {
    check_installed("rxode2", "Reading an `rxUi` object")
    f <- f$fun
  }
  statements <- if (is.function(f)) block_statements(body(f))
  called <- sub("^.*::", "", vapply(statements, callee, ""))
  if (sum(called == "ini") != 1 || sum(called == "model") != 1) {
    abort(
      "argument",
      "A model for nlmixr2 is a function with one `ini()` and one `model()` block. ",
      "Other models come from `mixed_model()`."
    )
  }
  home <- environment(f)
  values <- new.env(parent = list2env(range_functions, parent = home))
  for (statement in statements[called %in% c("<-", "=")]) {
    if (is.symbol(statement[[2]])) {
      do.call(delayedAssign, list(as.character(statement[[2]]), statement[[3]], values, values))
    }
  }
  lines <- lapply(c(ini = "ini", model = "model"), function(name) {
    call <- statements[[match(name, called)]]
    if (length(call) != 2) {
      abort("nlmixr2", "`{name}()` must hold one `{ }` block.")
    }
    block_lines(call[[2]], name)
  })
  c(lines, list(home = home, values = values))
}

#' A block's statements with their places
#' @param block Language object.
#' @param name String: "ini" or "model".
#' @return List of lists: `code`, `place`, and any `comment` after it.
#' @noRd
block_lines <- function(block, name) {
  statements <- block_statements(block)
  sources <- attr(block, "srcref")[-1]
  lapply(seq_along(statements), function(k) {
    source <- if (length(sources) == length(statements)) sources[[k]]
    if (is.null(source)) {
      return(list(code = statements[[k]], place = paste0("Statement ", k, " of `", name, "()`")))
    }
    line <- getSrcLines(attr(source, "srcfile"), source[[3]], source[[3]])
    rest <- substring(line, source[[6]] + 1)
    list(
      code = statements[[k]],
      place = paste0("Line ", source[[1]], ", in `", name, "()`"),
      comment = if (isTRUE(grepl("^[ \t;]*#", rest))) trimws(sub("^[ \t;]*#+", "", rest))
    )
  })
}

#' A value whose errors name the line that it comes from
#' @param line List from `block_lines()`.
#' @param value Any object, not yet evaluated.
#' @noRd
at_line <- function(line, value) {
  withCallingHandlers(value, latentfim_error = function(error) {
    if (is.null(error[["line"]])) {
      error$line <- code_text(line$code)
      error$message <- paste0(line$place, ", ", ticked(error$line), ": ", error$message)
      stop(error)
    }
  })
}

#' Stop at something of nlmixr2's language that has no counterpart here
#' @param what String.
#' @param advice String.
#' @noRd
refuse_syntax <- function(what, advice = "") {
  abort("unsupported", "{what} is not supported.{advice} See ?as_mixed_model for what is.")
}
