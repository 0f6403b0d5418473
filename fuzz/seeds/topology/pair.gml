graph [
 directed 0
 node [ id 0 label "a" ]
 node [ id 1 label "b &amp; c" ]
 edge [ source 0 target 1 weight 2 ]
]
