# The objects that a formula takes from its environment, saved as plain data so that `update()` can
# read the formula again. A model's `found` has the `functions` called and the `values` used.

# Objects of more bytes are not saved, so that a model does not hold the user's workspace.
largest_stowed <- 1e5

#' Objects as plain data, without those that cannot be saved
#' @param objects Named list.
#' @param open List: the enclosing functions, which must not be saved again.
#' @return Named list of lists from `stow()`.
#' @noRd
stow_each <- function(objects, open = list()) compact(lapply(objects, stow, open))

#' An object as plain data
#' @param object Any object.
#' @inheritParams stow_each
#' @return NULL; or a list with its `value`, its `items`, or a function's `code` and what it finds.
#' @noRd
stow <- function(object, open) {
  if (is.function(object) && !is.primitive(object) && !isNamespace(environment(object))) {
    return(if (!any(vapply(open, identical, NA, object))) stow_function(object, open))
  }
  if (is.list(object) && !is.data.frame(object)) {
    items <- lapply(object, stow, open)
    return(if (all(lengths(items) > 0)) list(items = items))
  }
  is_small <- !is.environment(object) && utils::object.size(object) <= largest_stowed
  if (is.function(object) || is_small) list(value = object)
}

#' `stow()` for one of the user's functions
#' @param fn Function.
#' @inheritParams stow_each
#' @noRd
stow_function <- function(fn, open) {
  bare <- utils::removeSource(fn)
  code <- as.call(c(quote(`{`), as.list(formals(bare)), body(bare)))
  names <- setdiff(mentioned_names(code), "...")
  find <- function(names, mode) {
    is_there <- vapply(names, exists, NA, envir = environment(fn), mode = mode)
    lapply(stats::setNames(nm = names[is_there]), function(name) {
      tryCatch(get(name, environment(fn), mode = mode), error = function(error) emptyenv())
    })
  }
  functions <- find(names, "function")
  is_base <- function(name) identical(functions[[name]], baseenv()[[name]])
  values <- Filter(Negate(is.function), find(setdiff(names, names(formals(fn))), "any"))
  list(
    code = c(as.list(formals(bare)), list(body(bare))),
    functions = stow_each(functions[!vapply(names(functions), is_base, NA)], c(open, fn)),
    values = stow_each(values, c(open, fn))
  )
}

#' As `all.names()`, including the names in the default arguments of inner functions
#' @param expr Language object.
#' @noRd
mentioned_names <- function(expr) {
  if (is.call(expr) || is.pairlist(expr)) {
    unique(unlist(lapply(as.list(expr), mentioned_names)))
  } else if (is.symbol(expr) && nzchar(expr)) {
    as.character(expr)
  }
}

#' Restore an object from its plain data
#' @param stowed List from `stow()`.
#' @noRd
unstow <- function(stowed) {
  if (!is.null(stowed$code)) {
    as.function(stowed$code, envir = found_environment(stowed, baseenv()))
  } else if (!is.null(stowed$items)) {
    lapply(stowed$items, unstow)
  } else {
    stowed$value
  }
}

#' An environment with the saved functions and values, which may share names
#' @param found List: `functions` and `values`, each from `stow_each()`.
#' @param parent Environment.
#' @noRd
found_environment <- function(found, parent) {
  functions <- list2env(lapply(found$functions, unstow), parent = parent)
  list2env(lapply(found$values, unstow), parent = functions)
}

#' A formula that holds on to no user's workspace, so that it saves as plain data
#' @param formula Formula.
#' @noRd
without_environment <- function(formula) {
  environment(formula) <- baseenv()
  formula
}

#' The functions and small constants that an expression finds outside the data and base R
#' @param expr Language object.
#' @param home Environment.
#' @return Named list.
#' @noRd
capture <- function(expr, home) {
  variables <- all.vars(expr)
  find <- function(names, mode) {
    lapply(stats::setNames(nm = names), get0, envir = home %||% globalenv(), mode = mode)
  }
  functions <- find(setdiff(all.names(expr), c(variables, "Surv")), "function")
  is_users <- function(name) !identical(functions[[name]], baseenv()[[name]])
  is_constant <- function(value) is.atomic(value) && length(value) %in% 1:20
  values <- find(variables, "any")
  c(functions[vapply(names(functions), is_users, NA)], values[vapply(values, is_constant, NA)])
}
