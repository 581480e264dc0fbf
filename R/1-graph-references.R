# Mu-referencing: finding, in a graph, the sums that the core knows as one parameter.
#
# Where the statements spell them out, a population value, its random effects and its covariate
# effects are separate names. If they only ever meet in one sum, or in one product with `exp()`,
# they are a parameter with covariates and random effects, which spares the fit most derivatives.
#
# A `reference` has the `theta`, its leaf `at`, the `link` applied to the sum and the term at its
# `top`, whether the theta `is_factor` rather than a summand, the leaves of its `etas`, and its
# `covariates`. Each of those has a `theta`, the `term` that holds it, a `sign`, and a `kind`:
# "summand" (theta * x), "exponent" (x^theta) or "base" (theta^x).

#' The references of a model
#' @param terms List from `graph_terms()`.
#' @param outputs Integer: the terms that the observations take.
#' @param parameters Character: the structural ones.
#' @param levels List, by level, of the random effects' blocks.
#' @param values Named numbers: the population values' starts.
#' @param barred Character: parameters that can be nothing but a reference's own theta.
#' @return List of references.
#' @noRd
find_references <- function(terms, outputs, parameters, levels, values, barred = NULL) {
  view <- reference_view(terms, outputs, parameters, levels, values)
  view$is_barred <- view$name %in% barred
  references <- list()
  leaves <- which(view$is_lone)
  for (leaf in leaves[order(view$level[leaves], na.last = TRUE)]) {
    found <- if (view$is_lone[[leaf]]) reference_around(leaf, view)
    if (!is.null(found)) {
      found$etas <- stats::setNames(as.integer(found$etas), view$name[found$etas])
      taken <- c(found$theta, names(found$etas), unlist(lapply(found$covariates, `[[`, "theta")))
      view$is_lone[view$name %in% taken] <- FALSE
      references <- c(references, list(found))
    }
  }
  references
}

#' A graph with what the search needs to know of each term
#' @inheritParams find_references
#' @param roots Integer.
#' @return List: the `terms`' own elements, and for each its `parent` (NA unless it is used once),
#'   whether it `is_data` alone, and for a parameter its `name`, `level`, whether it `is_positive`
#'   and whether it `is_lone`: used nowhere else.
#' @noRd
reference_view <- function(terms, roots, parameters, levels, values) {
  count <- length(terms$op)
  used <- unlist(terms$operands, use.names = FALSE)
  parent <- rep(seq_len(count), lengths(terms$operands))[match(seq_len(count), used)]
  parent[tabulate(c(used, roots), count) != 1] <- NA
  name <- parameters[ifelse(terms$op == "parameter", terms$value, NA_integer_)]
  is_data <- terms$op %in% c("number", "symbol", "column", "ifelse", vocabulary()$functions)
  for (at in which(is_data)) {
    is_data[[at]] <- all(is_data[terms$operands[[at]]])
  }
  effects <- lapply(levels, unlist)
  c(
    terms,
    list(
      parent = parent,
      is_data = is_data,
      name = name,
      level = rep(seq_along(effects), lengths(effects))[match(name, unlist(effects))],
      is_positive = (values[name] > 0) %in% TRUE,
      is_lone = !is.na(name) & !is.na(parent) & !name %in% name[duplicated(name)]
    )
  )
}

#' The terms that a sum or a product is made of, as far as nothing else uses its parts
#' @param at Integer: its term.
#' @param view List from `reference_view()`.
#' @param ops Character: the operation and its inverse.
#' @param sign Number: 1, or -1 for what is subtracted or divided by.
#' @param is_top Flag: the term itself may be used elsewhere.
#' @return Numbers: the terms' positions times their signs.
#' @noRd
signed_parts <- function(at, view, ops, sign = 1, is_top = FALSE) {
  operands <- view$operands[[at]]
  if (!view$op[[at]] %in% ops || (!is_top && is.na(view$parent[[at]]))) {
    return(sign * at)
  }
  signs <- replace(rep(sign, length(operands)), length(operands)[view$op[[at]] == ops[[2]]], -sign)
  unlist(Map(signed_parts, operands, list(view), list(ops), signs), use.names = FALSE)
}

#' The reference to which a parameter's leaf belongs as a random effect or as the theta, or NULL
#' @param leaf Integer.
#' @inheritParams signed_parts
#' @noRd
reference_around <- function(leaf, view) {
  above <- function(at, ops) view$op[view$parent[[at]]] %in% ops
  top <- leaf
  while (above(top, c("+", "-"))) {
    top <- view$parent[[top]]
  }
  summands <- signed_parts(top, view, c("+", "-"), is_top = TRUE)
  found <- with_summands(list(), c(intersect(leaf, summands), setdiff(summands, leaf)), view)
  links <- c(exp = "log", plogis = "logit", pnorm = "probit")
  found$link <- if (above(top, names(links))) links[[view$op[[view$parent[[top]]]]]] else "identity"
  found$top <- if (found$link == "identity") top else view$parent[[top]]
  if (found$link == "log") {
    found <- with_neighbours(found, view)
  }
  is_plain <- found$link == "identity" && !length(found$etas)
  if (!is.null(found$theta) && leaf %in% c(found$at, found$etas) && !is_plain) found
}

#' A reference with whatever it can take from the product in which it stands, the nearest first
#' @param found List: a reference so far.
#' @inheritParams signed_parts
#' @noRd
with_neighbours <- function(found, view) {
  at <- found$top
  repeat {
    parent <- view$parent[[at]]
    operands <- view$operands[[parent]]
    is_quotient <- view$op[parent] %in% "/" && operands[[1]] == at
    if (!is_quotient && !view$op[parent] %in% "*") {
      return(found)
    }
    for (part in signed_parts(setdiff(operands, at), view, c("*", "/"), 1 - 2 * is_quotient)) {
      found <- with_factor(found, abs(part), sign(part), view)
    }
    at <- parent
  }
}

#' Whether terms are population values that a reference may take
#' @param at Integer.
#' @inheritParams signed_parts
#' @noRd
is_free_theta <- function(at, view) view$is_lone[at] & is.na(view$level[at])

#' A reference with whatever it can take of a sum
#' @inheritParams with_neighbours
#' @param summands Numbers from `signed_parts()`.
#' @noRd
with_summands <- function(found, summands, view) {
  for (part in summands) {
    at <- abs(part)
    if (part > 0 && is_free_theta(at, view) && is.null(found$theta)) {
      found[c("theta", "at", "is_factor")] <- list(view$name[[at]], at, FALSE)
    } else if (view$is_lone[[at]] && !is_free_theta(at, view)) {
      is_open <- part > 0 && !view$is_barred[[at]] && !view$level[[at]] %in% view$level[found$etas]
      found$etas <- c(found$etas, at[is_open])
    } else {
      found <- with_product(found, at, sign(part), view)
    }
  }
  found
}

#' A reference with a summand, if that is one population value times data
#' @inheritParams with_factor
#' @noRd
with_product <- function(found, at, sign, view) {
  factors <- signed_parts(at, view, c("*", "/"))
  own <- factors[!view$is_data[abs(factors)]]
  is_effect <- length(own) == 1 && own > 0 && length(factors) > 1
  if (is_effect) with_covariate(found, own, at, sign, "summand", view) else found
}

#' A reference with the summands of an exponential, unless they are a reference of their own
#' @inheritParams with_summands
#' @noRd
with_exponential <- function(found, summands, view) {
  alone <- with_summands(list(), abs(summands), view)
  is_other <- !is.null(alone$theta) && (!is.null(found$theta) || length(alone$etas))
  is_other <- is_other || any(view$level[alone$etas] %in% view$level[found$etas])
  if (is_other) found else with_summands(found, summands, view)
}

#' A reference with a covariate effect, if a leaf can be one
#' @inheritParams with_neighbours
#' @param leaf,term Integers.
#' @param sign Number.
#' @param kind String.
#' @noRd
with_covariate <- function(found, leaf, term, sign, kind, view) {
  if (is_free_theta(leaf, view) && !view$is_barred[[leaf]]) {
    effect <- list(theta = view$name[[leaf]], term = term, sign = sign, kind = kind)
    found$covariates <- c(found$covariates, list(effect))
  }
  found
}

#' A reference with a factor, if that can be part of it
#' @inheritParams with_covariate
#' @param at Integer.
#' @noRd
with_factor <- function(found, at, sign, view) {
  operands <- view$operands[[at]]
  op <- if (is.na(view$parent[[at]])) "shared" else view$op[[at]]
  if (op == "exp") {
    return(with_exponential(found, signed_parts(operands, view, c("+", "-"), sign), view))
  }
  if (op == "^" && view$is_data[[operands[[1]]]]) {
    return(with_covariate(found, operands[[2]], at, sign, "exponent", view))
  }
  if (op == "^" && view$is_data[[operands[[2]]]] && view$is_positive[[operands[[1]]]]) {
    return(with_covariate(found, operands[[1]], at, sign, "base", view))
  }
  if (is.null(found$theta) && sign > 0 && is_free_theta(at, view) && view$is_positive[[at]]) {
    found[c("theta", "at", "is_factor")] <- list(view$name[[at]], at, TRUE)
  }
  found
}

#' What a model keeps of its references
#' @param references List from `find_references()`.
#' @inheritParams find_references
#' @return List: the thetas that are `added` and those that are positive `factors`; by theta, the
#'   `links` and the `ranges` that they lead to; and by eta its theta, in `owners`.
#' @noRd
summarise_references <- function(references, terms) {
  thetas <- vapply(references, `[[`, "", "theta")
  is_factor <- vapply(references, `[[`, NA, "is_factor")
  covariates <- unlist(lapply(references, `[[`, "covariates"), FALSE)
  effects <- vapply(covariates, `[[`, "", "theta")
  is_base <- vapply(covariates, `[[`, "", "kind") == "base"
  etas <- lapply(references, function(own) names(own$etas))
  list(
    added = c(thetas[!is_factor], effects[!is_base]),
    factors = c(thetas[is_factor], effects[is_base]),
    links = stats::setNames(vapply(references, `[[`, "", "link"), thetas),
    ranges = stats::setNames(lapply(references, linked_range, terms), thetas),
    owners = stats::setNames(rep(thetas, lengths(etas)), unlist(etas))
  )
}

#' The lower end and the width of the range to which `expit()` or `probitInv()` leads
#' @param reference List.
#' @inheritParams find_references
#' @noRd
linked_range <- function(reference, terms) {
  beside <- function(at, op) {
    user <- which(vapply(terms$operands, function(own) isTRUE(own[1] == at), NA) & terms$op == op)
    other <- if (length(user) == 1) terms$operands[[user]][2]
    if (isTRUE(terms$op[other] == "number")) c(user, terms$value[[other]])
  }
  width <- if (reference$link %in% c("logit", "probit")) beside(reference$top, "*")
  low <- if (!is.null(width)) beside(width[[1]], "+")
  if (is.null(low)) c(0, 1) else c(low[[2]], width[[2]])
}
