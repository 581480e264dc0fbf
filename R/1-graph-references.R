# Asking the core how a graph uses its parameters, for a reader whose language does not say.

#' The links, random effects and covariate effects that a graph spells out, as in `exp(tcl + eta)`
#' @param graph List: `terms` and their `outputs`.
#' @param inputs Character: the names of the graph's "parameter" leaves.
#' @param levels List, by level, of the blocks of those inputs that are random effects.
#' @param values Named numbers: the starts of the other inputs.
#' @return List: the parameters that are `added` to a random effect or under a link, and those that
#'   are positive `factors`; by parameter, the `links` and the `ranges` that they lead to (the lower
#'   end and the width); and by random effect its parameter, in `owners`.
#' @noRd
find_references <- function(graph, inputs, levels, values) {
  terms <- graph$terms
  terms$op[terms$op == "symbol"] <- "column"
  terms$op[terms$op %in% history_terms] <- "time"
  effects <- lapply(levels, unlist)
  level <- rep(seq_along(effects), lengths(effects))[match(inputs, unlist(effects))]
  input <- list(
    terms = terms,
    outputs = graph$outputs,
    level = as.double(level),
    is_positive = (values[inputs] > 0) %in% TRUE
  )
  references <- .Call(wrap__run_routine, "mixed_references", input, list())$value
  field <- function(name) lapply(references, `[[`, name)
  named <- function(name) inputs[unlist(field(name))]
  parameters <- named("parameter")
  list(
    added = named("added"),
    factors = named("factors"),
    links = stats::setNames(as.character(field("link")), parameters),
    ranges = stats::setNames(field("range"), parameters),
    owners = stats::setNames(rep(parameters, lengths(field("effects"))), named("effects"))
  )
}
