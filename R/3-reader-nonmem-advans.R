# The equations of PREDPP's built-in compartment models. The core recognises the usual compartments
# in them, and solves those in closed form.

# The compartments of the ADVANs that need no `$MODEL`.
nonmem_advans <- list(
  ADVAN1 = "central",
  ADVAN2 = c("depot", "central"),
  ADVAN3 = c("central", "peripheral"),
  ADVAN4 = c("depot", "central", "peripheral"),
  ADVAN10 = "central",
  ADVAN11 = c("central", "peripheral", "peripheral2"),
  ADVAN12 = c("depot", "central", "peripheral", "peripheral2")
)

# For each TRANS, by the number of compartments beside any depot, the rate constants in the order
# K, K12, K21, K13, K31. They are written for models without a depot, whose numbers are one lower.
nonmem_rates <- list(
  TRANS1 = list(alist(K), alist(K, K12, K21), alist(K, K12, K21, K13, K31)),
  TRANS2 = list(alist(CL / V)),
  TRANS3 = list(NULL, alist(CL / V, Q / V, Q / (VSS - V))),
  TRANS4 = list(
    NULL,
    alist(CL / V1, Q / V1, Q / V2),
    alist(CL / V1, Q2 / V1, Q2 / V2, Q3 / V1, Q3 / V3)
  ),
  TRANS5 = list(NULL, alist(k, ALPHA + BETA - k21 - k, k21)),
  TRANS6 = list(
    NULL,
    alist(ALPHA * BETA / K21, ALPHA + BETA - K21 - ALPHA * BETA / K21, K21),
    alist(k3, ALPHA + BETA + GAMMA - k3 - k13 - K21 - K31, K21, k13, K31)
  )
)

# What the rate constants of TRANS5 and TRANS6 share, each in terms of those before it.
nonmem_rate_parts <- alist(
  k21 = (AOB * BETA + ALPHA) / (AOB + 1),
  k = ALPHA * BETA / k21,
  k3 = ALPHA * BETA * GAMMA / (K21 * K31),
  pairs = ALPHA * BETA + ALPHA * GAMMA + BETA * GAMMA,
  k13 = (pairs + K31^2 - K31 * (ALPHA + BETA + GAMMA) - k3 * K21) / (K21 - K31)
)

#' The equations of an ADVAN that has no `$DES`
#' @inheritParams define
#' @param layout List from `read_compartments()`.
#' @return List of expressions, one for each compartment.
#' @noRd
advan_slopes <- function(program, layout) {
  is_general <- layout$advan %in% c("ADVAN5", "ADVAN7")
  flows <- if (is_general) general_flows(program, layout) else usual_flows(program, layout)
  amounts <- Map(folded, "*", flows$rate, lapply(layout$states[flows$from], as.name))
  lapply(seq_along(layout$states), function(k) {
    joined_by("-", amounts[flows$from == k], joined_by("+", amounts[flows$to == k]))
  })
}

#' The flows of ADVAN5 and ADVAN7, from variables such as `K12` or `K1T10`
#' @inheritParams advan_slopes
#' @return A table: the compartment that each flow goes `from` and `to`, and its `rate`.
#' @noRd
general_flows <- function(program, layout) {
  count <- length(layout$states)
  flows <- expand.grid(from = seq_len(count), to = 0:(count + 1), between = c("", "T"))
  flows$name <- paste0("K", flows$from, flows$between, flows$to)
  flows <- flows[flows$from != flows$to & flows$name %in% names(program$current), ]
  for (name in flows$name[duplicated(flows$name)]) {
    refuse_in(program$places[[name]], "{ticked(name)} is ambiguous. Put a T between the numbers.")
  }
  list(from = flows$from, to = flows$to, rate = program$current[flows$name])
}

#' The flows of ADVAN1 to 4 and ADVAN10 to 12, as for `general_flows()`
#' @inheritParams advan_slopes
#' @noRd
usual_flows <- function(program, layout) {
  central <- match("central", layout$states)
  count <- length(layout$states) - central + 1
  rates <- nonmem_rates[[layout$trans]][count][[1]]
  if (layout$advan == "ADVAN10") {
    rates <- if (layout$trans == "TRANS1") list(quote(VM / (KM + central)))
  }
  if (is.null(rates)) {
    refuse_in(layout$place, "{layout$advan} has no {layout$trans}.")
  }
  rates <- c(rates, if (central > 1) quote(KA))
  for (part in rev(names(nonmem_rate_parts))) {
    rates <- lapply(rates, \(rate) do.call(substitute, list(rate, nonmem_rate_parts[part])))
  }
  value_of <- function(name) {
    name <- if (central > 1) chartr("123", "234", name) else name
    # NM-TRAN takes V1 or V2 for the sole volume of TRANS2 and TRANS3, and K10 or K20 for K.
    other <- switch(name, V = paste0("V", central), K = paste0("K", central, "0"))
    assigned_value(program, c(name, other)) %||%
      refuse_in(layout$place, "{layout$advan} with {layout$trans} needs {ticked(name)} in `$PK`.")
  }
  names <- setdiff(unlist(lapply(rates, all.vars)), "central")
  values <- lapply(stats::setNames(nm = names), value_of)
  peripheral <- central + rep(seq_len(count - 1), each = 2)
  is_return <- seq_along(peripheral) %% 2 == 0
  from <- c(central, ifelse(is_return, peripheral, central), 1)[seq_along(rates)]
  to <- c(0, ifelse(is_return, central, peripheral), central)[seq_along(rates)]
  rates <- lapply(rates, function(rate) substituted(without_parentheses(rate), values))
  list(from = from, to = to, rate = Map(define, list(program), paste0("k", from, to), rates))
}
